//! Publishers and operators, with their logins and the guards that are set for them.
//!
//! These hold passwords. None of them has `Debug`, so that no password can reach a log by accident.

use std::sync::Arc;

use capcast_indexer::Area;
use capcast_model::patterns::Patterns;
use capcast_model::refusal::{AlertFault, Refusal};
use capcast_protocol::cap::Dialect;
use capcast_protocol::service::Services;
use capcast_protocol::text::excerpt;
use capcast_trust::Trust;
use capcast_trust::signature::Signers;

/// The ways in which someone can show who they are. Any one is enough.
#[derive(Clone, Default)]
pub struct Login {
    pub name: String,
    pub password: Option<String>,
    /// What a trusted proxy or an Identity header may vouch for.
    pub identities: Patterns,
    /// TLS client certificates.
    pub certificates: Trust,
}

impl Login {
    pub fn has_way_in(&self) -> bool {
        self.password.is_some() || !self.identities.0.is_empty() || !self.certificates.is_empty()
    }
}

#[derive(Clone, Default)]
pub struct Publisher {
    pub login: Login,
    pub senders: Patterns,
    pub dialect: Dialect,
    /// If there are any, every alert must be signed by one.
    pub signers: Signers,
    pub guards: Guards,
}

/// Against a publisher that has been taken over, or is simply wrong.
#[derive(Clone, Default)]
pub struct Guards {
    pub reports_only: bool,
    pub categories: Option<Services>,
    pub jurisdiction: Option<Arc<Area>>,
    pub max_recipients: Option<u64>,
    pub max_per_minute: Option<u32>,
    pub approve_above: Option<u64>,
}

impl Guards {
    /// Whether an alert's recipients must be counted before it is sent.
    pub fn needs_count(&self) -> bool {
        self.max_recipients.or(self.approve_above).is_some()
    }
}

impl Publisher {
    pub fn name(&self) -> &str {
        &self.login.name
    }

    pub fn speaks_for(&self, sender: &str) -> bool {
        self.senders.cover(sender)
    }

    pub fn check_sender(&self, sender: &str) -> Result<(), Refusal> {
        if self.speaks_for(sender) { Ok(()) } else { Err(Refusal::ForeignSender(excerpt(sender))) }
    }

    /// Any document passes if this publisher has no `signers`.
    pub fn check_signature(&self, bytes: &[u8], charset: Option<&str>) -> Result<(), AlertFault> {
        self.signers
            .enforce(bytes, charset)
            .map_err(|error| AlertFault::Signature(error.to_string()))
    }
}

/// All publishers. A copy shares them.
#[derive(Clone, Default)]
pub struct Publishers(Vec<Arc<Publisher>>);

impl Publishers {
    pub fn add(&mut self, publisher: Publisher) {
        self.0.push(Arc::new(publisher));
    }

    pub fn named(&self, name: &str) -> Option<&Arc<Publisher>> {
        self.0.iter().find(|publisher| publisher.name() == name)
    }

    pub fn iter(&self) -> impl Iterator<Item = &Arc<Publisher>> {
        self.0.iter()
    }

    pub fn as_slice(&self) -> &[Arc<Publisher>] {
        &self.0
    }
}

/// A person who may look at everything, and by their roles do more.
pub struct Operator {
    pub name: String,
    pub password: String,
    /// As whom they publish and cancel, if they have that role.
    pub publisher: Option<Arc<Publisher>>,
    pub is_approver: bool,
}

#[derive(Clone, Copy, PartialEq, serde::Serialize, serde::Deserialize, utoipa::ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum Role {
    Viewer,
    Publisher,
    Approver,
}
