//! Running scores of predictions. Each keeps a share `fade` of its past at every step: 1 scores a whole run, and a
//! little less gives the current accuracy.

#[derive(Clone, Copy, Debug, Default)]
pub struct Mean {
    sum: f64,
    weight: f64,
}

impl Mean {
    pub fn add(&mut self, value: f32, fade: f64) {
        self.sum = self.sum * fade + f64::from(value);
        self.weight = self.weight * fade + 1.0;
    }

    pub fn get(&self) -> Option<f64> {
        (self.weight > 0.0).then(|| self.sum / self.weight)
    }
}

/// For each of `C` classes, how often it occurred, was predicted, and both.
#[derive(Clone, Copy, Debug)]
pub struct Confusion<const C: usize> {
    occurred: [f64; C],
    predicted: [f64; C],
    correct: [f64; C],
}

impl<const C: usize> Default for Confusion<C> {
    fn default() -> Self {
        Self {
            occurred: [0.0; C],
            predicted: [0.0; C],
            correct: [0.0; C],
        }
    }
}

impl<const C: usize> Confusion<C> {
    pub fn add(&mut self, predicted: usize, occurred: usize, fade: f64) {
        for count in self
            .occurred
            .iter_mut()
            .chain(&mut self.predicted)
            .chain(&mut self.correct)
        {
            *count *= fade;
        }
        self.occurred[occurred] += 1.0;
        self.predicted[predicted] += 1.0;
        self.correct[occurred] += f64::from(u8::from(predicted == occurred));
    }

    /// The classes' F1 scores, weighted by how often each occurred.
    pub fn f1(&self) -> Option<f64> {
        let total: f64 = self.occurred.iter().sum();
        let weighted = (0..C)
            .filter(|&class| self.occurred[class] > 0.0)
            .map(|class| {
                self.occurred[class] * 2.0 * self.correct[class]
                    / (self.occurred[class] + self.predicted[class])
            });
        (total > 0.0).then(|| weighted.sum::<f64>() / total)
    }
}
