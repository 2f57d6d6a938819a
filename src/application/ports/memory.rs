//! Measuring the process.

/// The process's real memory, which gaps between allocations can make far larger than the budget's estimate.
pub trait MemoryGauge: Send {
    /// The bytes in use and their limit, for the limit that is closest to being reached.
    fn read(&mut self) -> Option<(u64, u64)>;
    /// Hands what has been freed back to the system.
    fn give_back(&mut self) {}
}
