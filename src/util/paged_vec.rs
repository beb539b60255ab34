//! A vector of default values that takes memory only for the pages that are written.

use std::ops::{Index, IndexMut};

const PAGE_ITEMS: usize = 1 << 16;

pub struct PagedVec<T> {
    /// A page is empty until it is written.
    pages: Vec<Vec<T>>,
    length: usize,
    default: T,
}

impl<T: Clone + Default> PagedVec<T> {
    pub fn new(length: usize) -> Self {
        Self {
            pages: vec![Vec::new(); length.div_ceil(PAGE_ITEMS)],
            length,
            default: T::default(),
        }
    }
}

impl<T> Index<usize> for PagedVec<T> {
    type Output = T;

    fn index(&self, at: usize) -> &T {
        let page = &self.pages[at / PAGE_ITEMS];
        page.get(at % PAGE_ITEMS).unwrap_or(&self.default)
    }
}

impl<T: Clone> IndexMut<usize> for PagedVec<T> {
    fn index_mut(&mut self, at: usize) -> &mut T {
        let page = &mut self.pages[at / PAGE_ITEMS];
        if page.is_empty() {
            *page = vec![self.default.clone(); self.length.min(PAGE_ITEMS)];
        }
        &mut page[at % PAGE_ITEMS]
    }
}
