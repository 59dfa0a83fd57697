//! Whom the engine knows, and how they show who they are.
//!
//! Publishers send alerts, accounts may get alerts that are not Public, and operators use the
//! console. The [`Authenticator`] recognises the first two in SIP requests. What a publisher may
//! then send is checked by the intake.

mod authenticate;
mod principals;
mod replays;

pub use authenticate::{Authenticator, Proof, SharedNonces, origin};
use capcast_model::patterns::Patterns;
use capcast_trust::Trust;
use foldhash::HashMap;
pub use principals::{Guards, Login, Operator, Publisher, Publishers, Role};
pub use replays::Use;

/// Whom the [`Authenticator`] knows.
#[derive(Default)]
pub struct Policy {
    pub publishers: Publishers,
    /// The subscribers who may get alerts that are not Public, by name.
    pub accounts: HashMap<String, Login>,
    /// Certificates that may sign Identity headers, and for which identities.
    pub identity_signers: Vec<(Patterns, Trust)>,
    /// Whether an emergency call is taken from someone who cannot show who they are.
    pub takes_unverified_calls: bool,
}
