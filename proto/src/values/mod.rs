//! Names, numbers, specs and errors: what every other layer is written in.

mod duration;
mod error;
mod number;
mod obstacle;
mod rate;
mod spec;
mod text;

pub(crate) use self::spec::escape;
pub use self::{
    duration::parse_duration,
    error::{Error, ErrorKind, Result},
    number::{Burst, Lease, MaxLocks, MaxTotal, Period, RateLimit, Threshold, Token, Weight},
    obstacle::{Obstacle, RateName},
    rate::{Cost, Rate, Rates},
    spec::{Kind, LockSpec, Owner, ResourceId, Spec, TrackerSpec},
    text::{Key, Name, Namespace, Note, printable},
};
