//! How many webhooks a rule without `concurrency` has in flight.
//!
//! It goes in rounds, each of as many attempts as the window holds. `base` is the time that a delivery takes while the
//! receiver is not pressed. Deliveries a second, times `base`, is how many requests the receiver really works on at once,
//! and any beyond those only queue. The window is half as large again, so that it finds out when more would help.
//!
//! | After | The window |
//! |---|---|
//! | A round | Follows that measure, but holds no more than are delivered in half the timeout. It stays between the first and the most |
//! | As many deliveries in a row as the first, all of which took very long | Goes back to the first, since the round would end too late |
//! | Many rounds with a queue, or one much quicker than `base` | Drops to a third for a round, to measure `base` again |
//! | Reaching three times the first, unless every round has taken `base` | The same, and goes further only if that round was no quicker |
//! | Signs of overload for a sixteenth of a round | Loses a quarter, down to the first |
//! | A quarter of a window of those in a row | Loses a quarter, or half if nothing was delivered since the last cut, down to 1 |
//! | More of those at 1 | Stays shut for a while after each, up to a second |
//!
//! A receiver that turns requests away fails jobs each time the window tries for more. So after a cut it holds still,
//! twice as long each time, and then grows slowly.
//!
//! Plain additive increase and multiplicative decrease would not do. A receiver that queues gives no sign before its
//! requests time out, so it would be sent the most. And one chance 503 in a hundred requests would keep the window small.

use std::time::Duration;

/// The largest window, as a multiple of the first.
pub const GROWTH: usize = 32;
/// Fewer overloads in a row than this may be chance, however small the window.
const STREAK: usize = 4;
/// The first and the longest time for which a cut holds.
const HOLD: (Duration, Duration) = (Duration::from_secs(5), Duration::from_secs(300));
/// The first and the longest time between two attempts at a receiver that stays down.
const TRICKLE: (Duration, Duration) = (Duration::from_millis(25), Duration::from_secs(1));
/// After this long without an attempt, what was learnt is forgotten.
const IDLE: Duration = Duration::from_secs(60);
/// `base` is measured again after so many rounds in which requests seem to queue.
const BASE_ROUNDS: u32 = 16;
/// Once requests have queued, one good round may be luck. It takes so many to grow beyond three times the first.
const GOOD_ROUNDS: u32 = 4;
/// A round that differs from `base` by no more than this share raises no doubt about it.
const STEADY: f64 = 0.05;

#[derive(Default)]
pub struct Window {
    first: usize,
    most: usize,
    timeout: Duration,
    /// Deliveries in a row that took very long.
    crawling: usize,
    limit: usize,
    /// The attempts in flight at `seen_at`, which was the last start or end.
    in_flight: usize,
    seen_at: Duration,
    round: Round,
    /// How many seconds a delivery takes while the receiver is not pressed.
    base: Option<f64>,
    /// The rounds in which requests seemed to queue, since `base` was measured.
    queued_rounds: u32,
    /// The rounds since requests last seemed to queue.
    good_rounds: u32,
    trust: Trust,
    /// While `base` is being measured again: the window from before, and its deliveries a second.
    before: Option<(usize, f64)>,
    /// The round follows a step up, so opening connections may have slowed it.
    has_grown: bool,
    /// No round begins while it lasts.
    settling: Option<Settling>,
    streak: usize,
    cut: Option<Cut>,
    /// While the receiver is down: when the last attempt ended, and how long the next waits.
    trickle: Option<(Duration, Duration)>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Verdict {
    Delivered,
    /// A timeout, no connection, or the status 429, 502, 503 or 504.
    Overloaded,
    Failed,
}

/// Whether the receiver may be taken for a large one. A small one that speeds up as the window grows looks the same.
#[derive(Clone, Copy, PartialEq, Default)]
enum Trust {
    /// Every round has taken `base`, through steps of different sizes.
    #[default]
    Steady,
    Doubted,
    /// It was no quicker with a smaller window, and nothing has queued since.
    Proved,
}

#[derive(Default)]
struct Round {
    /// The time with any attempt in flight, and the sum of all attempts' time, in seconds.
    busy: f64,
    spent: f64,
    /// The whole time of the attempts that have ended, in whichever round it was spent.
    taken: f64,
    ended: usize,
    delivered: usize,
    overloaded: usize,
}

/// The time after the window has shrunk, in which the slowest attempts from before take more than their share of it.
struct Settling {
    since: Duration,
    older_in_flight: usize,
}

#[derive(Clone, Copy)]
struct Cut {
    at: Duration,
    /// The window that was too large.
    from: usize,
    hold: Duration,
    has_delivered: bool,
}

impl Window {
    pub fn new(first: usize, most: usize, timeout: Duration) -> Self {
        Self { first, most, timeout, limit: first, good_rounds: u32::MAX, ..Self::default() }
    }

    /// Whether the rule, which has so many attempts in flight, has been idle for so long that it must learn anew.
    pub fn is_outdated(&self, in_flight: usize, now: Duration) -> bool {
        in_flight == 0 && now > self.seen_at + IDLE
    }

    pub fn limit(&self) -> usize {
        self.limit
    }

    /// When the next attempt may start, if the receiver is down.
    pub fn next_try(&self) -> Option<Duration> {
        self.trickle.map(|(since, pause)| since + pause)
    }

    pub fn is_cut(&self) -> bool {
        self.cut.is_some()
    }

    /// Must be called after each start, and after each attempt that is withdrawn.
    pub fn note_in_flight(&mut self, in_flight: usize, now: Duration) {
        let seconds = if self.in_flight > 0 { (now - self.seen_at).as_secs_f64() } else { 0.0 };
        self.round.busy += seconds;
        self.round.spent += seconds * self.in_flight as f64;
        self.in_flight = in_flight;
        self.seen_at = now;
    }

    pub fn note_end(&mut self, verdict: Verdict, started: Duration, in_flight: usize, now: Duration) {
        self.note_in_flight(in_flight, now);
        self.round.ended += 1;
        let taken = now.saturating_sub(started);
        self.round.taken += taken.as_secs_f64();
        let is_down = verdict == Verdict::Overloaded && self.limit == 1;
        let pause = self.trickle.map_or(TRICKLE.0, |(_, last)| TRICKLE.1.min(2 * last));
        // The attempts from before a cut may end in any number.
        if !is_down || self.cut.is_none_or(|cut| started >= cut.at) {
            self.trickle = is_down.then_some((now, pause));
        }
        match verdict {
            Verdict::Delivered => {
                self.streak = 0;
                self.round.delivered += 1;
                self.cut.iter_mut().for_each(|cut| cut.has_delivered = true);
                let crawls = taken > self.timeout / 10
                    && self.base.is_some_and(|base| taken.as_secs_f64() > 4.0 * base);
                self.crawling = if crawls { self.crawling + 1 } else { 0 };
                if self.crawling >= self.first && self.limit > self.first {
                    self.base = None;
                    self.before = None;
                    return self.shrink(self.first, now);
                }
            }
            Verdict::Failed => self.streak = 0,
            // The last cut has answered those from before it.
            Verdict::Overloaded if self.cut.is_some_and(|cut| started < cut.at) => {}
            Verdict::Overloaded => {
                self.streak += 1;
                self.round.overloaded += 1;
                if self.streak >= (self.limit / 4).max(STREAK).min(self.limit) {
                    return self.cut(1, now);
                }
                if self.limit > self.first && self.round.overloaded > self.limit.max(self.round.ended) / 16 {
                    return self.cut(self.first, now);
                }
            }
        }
        if let Some(settling) = &mut self.settling {
            let is_older = started <= settling.since;
            settling.older_in_flight = settling.older_in_flight.saturating_sub(is_older.into());
            // Some may take for ever.
            if !is_older && (settling.older_in_flight <= self.limit / 8 || self.round.ended > 12 * self.limit)
            {
                (self.settling, self.round) = Default::default();
            }
        } else if self.round.ended >= self.limit {
            self.end_round(now);
        }
    }

    fn cut(&mut self, least: usize, now: Duration) {
        let hold = match self.cut {
            // The receiver is down rather than pressed, so once it is back there is no need for care.
            _ if self.limit == 1 => Duration::ZERO,
            Some(last) if now >= last.at + last.hold => (2 * last.hold).clamp(HOLD.0, HOLD.1),
            Some(last) => last.hold,
            None => HOLD.0,
        };
        let quarters = if self.cut.is_none_or(|last| last.has_delivered) { 3 } else { 2 };
        self.cut = Some(Cut { at: now, from: self.limit, hold, has_delivered: false });
        self.streak = 0;
        self.before = None;
        self.trust = Trust::Doubted;
        self.shrink((self.limit * quarters / 4).max(least), now);
    }

    fn end_round(&mut self, now: Duration) {
        let (round, had_grown) = (std::mem::take(&mut self.round), std::mem::take(&mut self.has_grown));
        if self.limit < self.first {
            self.base = None;
            return self.grow(
                if round.overloaded < round.ended { (2 * self.limit).min(self.first) } else { 0 },
                now,
            );
        }
        if round.delivered == 0 || round.spent == 0.0 {
            self.before = None;
            return self.shrink(self.first, now);
        }
        // The first misses a queue that empties in waves, and the second one whose oldest requests never get a turn.
        let each = round.taken.clamp(round.spent, 1.5 * round.spent) / round.delivered as f64;
        let rate = round.spent / round.busy / each;
        // If further requests only queue, they must not time out there.
        let patience = self.timeout.as_secs_f64() / 2.0;
        if let Some((limit, rate)) = self.before.take() {
            let base = self.base.map_or(each, |base| base.midpoint(each).min(1.25 * each).min(1.25 * base));
            self.base = Some(base);
            self.queued_rounds = 0;
            let is_proved = limit >= 3 * self.limit && each > 0.7 * limit as f64 / rate;
            self.trust = if is_proved { Trust::Proved } else { Trust::Doubted };
            return self.grow(((rate * patience.min(1.5 * base)) as usize).min(limit), now);
        }
        if self.limit == self.first || round.spent < round.busy * self.first as f64 {
            self.base = Some(self.base.map_or(each, |base| base.midpoint(each)));
            self.queued_rounds = 0;
        }
        let base = *self.base.get_or_insert(each);
        if each <= 1.25 * base {
            self.good_rounds = self.good_rounds.saturating_add(1);
        } else if !had_grown {
            self.good_rounds = 0;
            self.queued_rounds += 1;
        }
        if self.good_rounds == 0 || self.trust == Trust::Steady && (each / base - 1.0).abs() > STEADY {
            self.trust = Trust::Doubted;
        }
        let small = 3 * self.first;
        let is_large =
            self.limit >= 4 * self.first && self.good_rounds >= 2 * GOOD_ROUNDS && each < 1.1 * base;
        let is_second_step =
            self.trust == Trust::Steady && (self.first + 1..=small / 2).contains(&self.limit);
        let step = if is_large || is_second_step { 2.0 } else { 1.5 };
        let wanted = (step * (rate * base).min(self.limit as f64)).min(rate * patience).round() as usize;
        let is_good = self.good_rounds >= GOOD_ROUNDS;
        let lacks_proof = self.trust == Trust::Doubted && self.limit <= small;
        let may_be_quicker =
            (each < base / 1.5 || self.good_rounds == GOOD_ROUNDS) && self.limit < 4 * self.first;
        let wants_proof = lacks_proof && is_good && self.limit == small && wanted > small;
        if self.limit > self.first && (self.queued_rounds >= BASE_ROUNDS || may_be_quicker || wants_proof) {
            self.before = Some((self.limit, rate));
            self.shrink((self.limit / 3).max(self.first), now);
        } else if wanted > self.limit {
            self.grow(if is_good && !lacks_proof { wanted } else { wanted.min(small) }, now);
        } else if !had_grown && wanted < self.limit - self.limit / 8 {
            self.shrink(wanted.max(self.first), now);
        }
    }

    fn grow(&mut self, wanted: usize, now: Duration) {
        let limit = self.limit;
        self.cut.take_if(|cut| cut.hold.is_zero() && wanted > limit || limit > cut.from + cut.from / 4);
        let most = match self.cut {
            Some(cut) if now < cut.at + cut.hold => cut.from * 3 / 4,
            Some(cut) => (limit + 1 + limit / 8).max(cut.from * 3 / 4),
            None => self.most,
        };
        self.limit = wanted.min(most).min(self.most).max(limit);
        self.has_grown = self.limit > limit + limit / 8;
    }

    fn shrink(&mut self, limit: usize, now: Duration) {
        self.settling =
            (limit < self.limit).then_some(Settling { since: now, older_in_flight: self.in_flight });
        self.limit = limit;
        self.round = Round::default();
        self.has_grown = false;
    }
}

#[cfg(test)]
mod tests;
