//! An event's `flags` column.

use serde::{Deserialize, Serialize};

/// The yes-or-no facts about an event. They are stored, and sent to a broker, as one integer.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct EventFlags(i64);

bitflags::bitflags! {
    impl EventFlags: i64 {
        /// Every owner may receive it.
        const PUBLIC = 1;
        /// Its payload is a model event's envelope.
        const MODEL = 2;
        /// Fan-out gives it the next number of its series.
        const NUMBERED = 4;
        /// It is the last of its series, whose numbers then start again.
        const END_SERIES = 8;
        /// It ends the subscriptions to its subject.
        const CLOSE_SUBJECT = 16;
        /// Its UUID comes from an idempotency key or a broker, and may be stored already.
        const IDEMPOTENT = 32;
        /// It is a test, and goes only to the subscription that its subject names.
        const DIRECT = 64;
        /// No owner may receive it, since its type was internal when it was sent or fanned out.
        const INTERNAL = 128;
        /// Its payload and its `extra` are gone, and it is never sent again.
        const ERASED = 256;
        /// It came in the shape of Tapis. Its payload stands for text, and its subject has a series of
        /// its own, which ends with the subject.
        const TAPIS = 512;
    }
}
