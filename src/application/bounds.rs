//! Shrinking the fixed limits, so that a test with a few jobs meets what otherwise takes thousands.

/// The default leaves every limit as it is.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Bounds {
    most: usize,
}

impl Bounds {
    /// Slices, batches and the index's nodes then hold about this many jobs.
    #[cfg(test)]
    pub fn at_most(jobs: usize) -> Self {
        Self { most: jobs }
    }

    /// A limit on how many of something there are.
    pub fn count(self, usual: usize) -> usize {
        usual.min(self.most)
    }

    /// A limit that allows for `each` of its units, such as bytes, for every job.
    pub fn scaled(self, usual: usize, each: usize) -> usize {
        usual.min(self.most.saturating_mul(each))
    }
}

impl Default for Bounds {
    fn default() -> Self {
        Self { most: usize::MAX }
    }
}
