//! Whatever a detail holds comes back from its bytes.

use fastrand::Rng;

use super::*;
use crate::domain::{Cron, JobOptions};

/// Each part is there or not by chance, with numbers and times of any size.
pub fn any_detail(rng: &mut Rng) -> Detail {
    fn maybe<T>(rng: &mut Rng, make: impl FnOnce(&mut Rng) -> T) -> Option<T> {
        rng.bool().then(|| make(rng))
    }
    let number = |rng: &mut Rng| rng.u64(..) >> rng.u32(..64);
    let time = |rng: &mut Rng| Timestamp(rng.i64(..) >> rng.u32(..64));
    let text = |rng: &mut Rng| "aé".repeat(rng.usize(..3000) >> rng.u32(..14));
    let payload = |rng: &mut Rng| Payload::unchecked(&format!("\"{}\"", text(rng)));
    let rule = |rng: &mut Rng| Id::unchecked(&format!("rule.{}", rng.u8(..)));
    let recurrence = |rng: &mut Rng| Recurrence {
        start: time(rng),
        rhythm: match rng.u8(..) {
            minute @ ..60 => Rhythm::Cron(Cron {
                expression: format!("{minute} * * * *").into(),
                zone: maybe(rng, |_| "Europe/Paris".into()),
            }),
            seconds => Rhythm::every(&format!("{seconds}s"), None).unwrap(),
        },
        until: maybe(rng, time),
        jitter_ms: maybe(rng, number).unwrap_or(0),
        missed: Missed::ALL[rng.usize(..3)],
        is_from_file: rng.bool(),
    };
    let claim = |rng: &mut Rng| Claim {
        token: Token(rng.u128(..)),
        rule: rule(rng),
        worker: Id::unchecked(&text(rng)),
        started_at: time(rng),
        lease: Duration::from_nanos(number(rng)),
        at_most_once: rng.bool(),
        terms: rng.bool().then(|| text(rng).into()),
    };
    let attempt = |rng: &mut Rng| AttemptRecord {
        serial: maybe(rng, number).unwrap_or(0),
        number: maybe(rng, |rng| rng.u32(..)).unwrap_or(1),
        rule: rule(rng),
        started_at: time(rng),
        duration_ns: number(rng),
        error: maybe(rng, text).map(Into::into),
        output: text(rng).into(),
    };
    let mut options = JobOptions::default();
    maybe(rng, text).into_iter().for_each(|text| options.restore("traceparent", &text).unwrap());
    maybe(rng, rule).into_iter().for_each(|name| options.set_batch(&name));
    Detail {
        options,
        payload: maybe(rng, payload),
        recurrence: maybe(rng, recurrence).map(Box::new),
        is_paused: rng.bool(),
        write_id: maybe(rng, |rng| WriteId::of(&[&[rng.u8(..)]])),
        state: RunState {
            next_attempt: NextAttempt::from_parts(
                maybe(rng, time),
                maybe(rng, |rng| rng.u32(..)).unwrap_or(0),
            )
            .snoozed_if(rng.bool()),
            result: maybe(rng, payload),
            needs_met_at: maybe(rng, time),
            finished_at: maybe(rng, time),
            error: maybe(rng, text).map(|text| RunError::from_text(&text)),
            claim: maybe(rng, claim).map(Box::new),
            run_payload: maybe(rng, |rng| Box::new(maybe(rng, payload))),
        },
        history: (0..rng.usize(..11) >> rng.u32(..4)).map(|_| attempt(rng)).collect(),
    }
}

#[test]
fn any_detail_is_unpacked_as_it_was_and_within_its_estimate() {
    let (mut rng, mut shared) = (Rng::with_seed(1), Shared::default());
    for _ in 0..5000 {
        let (detail, mut bytes) = (any_detail(&mut rng), Vec::new());
        pack(&detail, &mut shared, &mut bytes);
        assert_eq!(unpack(&bytes, &shared), detail);
        assert_eq!(batch(&bytes, &shared), detail.options.batch());
        assert_eq!(has_history(&bytes), !detail.history.is_empty());
        // The length of an output takes two bytes at most, and a shared number one more than is counted.
        let least = bytes_without_output(&detail) + detail.output_bytes();
        assert!((least..=least + 3 + 3 * detail.history.len()).contains(&bytes.len()));
    }
}
