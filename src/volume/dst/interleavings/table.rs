//! Numbers for values, so that the search compares and hashes only numbers.

use std::collections::HashMap;
use std::hash::Hash;
use std::ops::Index;
use std::rc::Rc;

pub type Id = usize;

/// Equal values get one number. The numbers count up from 0.
pub struct Table<T> {
    values: Vec<Rc<T>>,
    ids: HashMap<Rc<T>, Id>,
}

impl<T> Default for Table<T> {
    fn default() -> Self {
        Self {
            values: Vec::new(),
            ids: HashMap::new(),
        }
    }
}

impl<T: Eq + Hash> Table<T> {
    pub fn add(&mut self, value: T) -> Id {
        *self.ids.entry(Rc::new(value)).or_insert_with_key(|value| {
            self.values.push(Rc::clone(value));
            self.values.len() - 1
        })
    }

    pub fn count(&self) -> usize {
        self.values.len()
    }
}

impl<T> Index<Id> for Table<T> {
    type Output = T;

    fn index(&self, id: Id) -> &T {
        &self.values[id]
    }
}
