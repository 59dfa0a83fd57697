//! Turns the file's tables into the policy, which is all that SIGHUP reloads.
//!
//! It reads the files that the tables name, such as passwords, certificates and boundaries. Each
//! error says which table it is about.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, anyhow, bail, ensure};
use capcast_access::{Guards, Login, Operator, Publisher, Role};
use capcast_admin::Tiles;
use capcast_client::options::password_in;
use capcast_indexer::gazetteer::{CivicElement, Gazetteer, Source};
use capcast_indexer::{Area, gazetteer};
use capcast_model::alert::Entitlements;
use capcast_model::geography::civic_element;
use capcast_model::patterns::Patterns;
use capcast_protocol::cap::Dialect;
use capcast_protocol::location::CIVIC_ELEMENTS;
use capcast_protocol::service::Services;
use capcast_shard::Tls;
use capcast_trust::signature::Signers;
use capcast_trust::{Credential, Trust, Validity, tls};
use ipnet::IpNet;
use rustls::ServerConfig;

use super::policy::Policy;
use super::{file, first_repeat, read, read_text};

const NO_WAY_IN: &str = "it needs a password, a password_file, identities or client_certificates";

/// RFC 3261 §18.1.1 counts on every path carrying this much.
const LEAST_MESSAGE_BYTES: usize = capcast_model::limits::UNFRAGMENTED_BYTES;

fn message_limits(proxies: &[file::Proxy]) -> Result<Vec<(IpNet, usize)>> {
    let networks: Vec<_> = proxies.iter().map(|proxy| proxy.address.0.trunc()).collect();
    if let Some(network) = first_repeat(&networks) {
        bail!("two [[proxy]] tables have the address {network}");
    }
    let limits = proxies.iter().filter_map(|one| Some((one.address.0, one.max_message_bytes?)));
    let checked = |(network, bytes)| {
        ensure!(
            bytes >= LEAST_MESSAGE_BYTES,
            "proxy {network}: max_message_bytes must be at least {LEAST_MESSAGE_BYTES}"
        );
        Ok((network, bytes))
    };
    limits.map(checked).collect()
}

/// Reads the files that the tables name.
pub struct Loader<'a> {
    pub folder: &'a Path,
    pub guesses: Vec<String>,
    /// Of every certificate that has been read.
    pub validities: RefCell<Vec<Validity>>,
}

impl Loader<'_> {
    pub fn policy(&mut self, file: &mut file::File) -> Result<Policy> {
        let publishers = file.publisher.iter().map(|it| &it.client_certificates);
        let mut logins = publishers.chain(file.subscriber.iter().map(|it| &it.client_certificates));
        let has_logins = logins.any(|certificates| !certificates.is_empty());
        let mut policy = Policy {
            tls: file.tls.take().map(|entry| self.tls(&entry, has_logins)).transpose()?,
            message_limits: message_limits(&file.proxy)?,
            ..Policy::default()
        };
        for entry in file.publisher.drain(..) {
            let context = format!("publisher {:?}", entry.name);
            let relayed = file
                .upstream
                .iter()
                .map(|relay| &relay.publisher)
                .chain(file.feed.iter().map(|relay| &relay.publisher));
            let operated = file.operator.iter().flat_map(|operator| &operator.publisher);
            let is_used = relayed.chain(operated).any(|name| *name == entry.name);
            let publisher = self.publisher(entry).with_context(|| context.clone())?;
            ensure!(is_used || publisher.login.has_way_in(), "{context}: {NO_WAY_IN}");
            policy.access.publishers.add(publisher);
        }
        let names: Vec<_> =
            policy.access.publishers.iter().map(|publisher| publisher.name()).collect();
        ensure!(
            first_repeat(&names).is_none(),
            "two publishers have the name {:?}",
            first_repeat(&names).unwrap_or(&"")
        );
        for entry in file.subscriber.drain(..) {
            let name = entry.name.clone();
            let (login, entitlements) =
                self.account(entry).with_context(|| format!("subscriber {name:?}"))?;
            ensure!(
                policy.access.accounts.insert(name.clone(), login).is_none(),
                "two subscribers have the name {name:?}"
            );
            policy.accounts.insert(name, entitlements);
        }
        for entry in file.operator.drain(..) {
            let context = format!("operator {:?}", entry.name);
            policy.admin.operators.push(self.operator(entry, &policy).context(context)?);
        }
        let tiles = file.console.take().map(|table| Tiles::new(table.tiles, table.attribution));
        policy.admin.tiles = tiles.transpose()?;
        for entry in file.identity.drain(..) {
            policy
                .access
                .identity_signers
                .push((entry.identities, self.trust(&entry.certificates)?));
        }
        let sources: Result<_> =
            file.gazetteer.drain(..).map(|entry| self.source(entry, &policy)).collect();
        let gazetteer = Arc::new(Gazetteer::load(sources?)?);
        let lost = file.lost.take().map(|table| self.directory(table, &gazetteer)).transpose()?;
        (policy.gazetteer, policy.lost) = (gazetteer, lost.map(Arc::new));
        self.add_peers(file, &mut policy)?;
        Ok(policy)
    }

    pub(super) fn area(&mut self, path: &Path) -> Result<Area> {
        let geojson = read_text(&self.folder.join(path), &mut self.guesses)?;
        Ok(gazetteer::read_area(&path.to_string_lossy(), geojson)?)
    }

    /// `has_logins` is whether anyone may log in with a certificate.
    fn tls(&self, entry: &file::Tls, has_logins: bool) -> Result<(Tls, Arc<ServerConfig>)> {
        let credential =
            Credential::load(&self.folder.join(&entry.certificate), &self.folder.join(&entry.key))?;
        self.watch_expiry([&entry.certificate])?;
        let proxies = self.trust(&entry.proxy_certificates)?;
        let dial = tls::client(&proxies, Some(&credential))?;
        let asks = has_logins || !proxies.is_empty();
        let accept_asking = asks.then(|| tls::CrowdServer::new(&credential, true)).transpose()?;
        let sip = Tls {
            accept: tls::CrowdServer::new(&credential, false)?,
            accept_asking,
            proxies,
            dial,
        };
        Ok((sip, tls::server(&credential, false)?))
    }

    pub(super) fn trust(&self, paths: &[PathBuf]) -> Result<Trust> {
        self.watch_expiry(paths)?;
        Ok(Trust::load(paths.iter().map(|path| self.folder.join(path)))?)
    }

    pub(super) fn watch_expiry<'p>(
        &self,
        paths: impl IntoIterator<Item = &'p PathBuf>,
    ) -> Result<()> {
        let mut known = self.validities.borrow_mut();
        for path in paths.into_iter().map(|path| self.folder.join(path)) {
            if known.iter().all(|validity| validity.file != path) {
                known.extend(Validity::of_file(&path)?);
            }
        }
        Ok(())
    }

    pub(super) fn password(
        &self,
        given: Option<toml::Value>,
        path: Option<PathBuf>,
    ) -> Result<Option<String>> {
        let password = match (given, path) {
            (None, None) => return Ok(None),
            (Some(toml::Value::String(password)), None) => password,
            (None, Some(path)) => password_in(&read(&self.folder.join(path))?),
            _ => bail!("give either a password, in quotes, or a password_file"),
        };
        ensure!(!password.is_empty(), "the password is empty");
        Ok(Some(password))
    }

    fn login(
        &self,
        name: String,
        password: Option<String>,
        identities: Patterns,
        certificates: &[PathBuf],
    ) -> Result<Login> {
        ensure!(!name.is_empty(), "the name is empty");
        Ok(Login { name, password, identities, certificates: self.trust(certificates)? })
    }

    fn publisher(&mut self, entry: file::Publisher) -> Result<Publisher> {
        ensure!(
            !entry.senders.0.is_empty(),
            "it has no senders; list patterns like \"*@agency.example\""
        );
        ensure!(entry.max_per_minute != Some(0), "max_per_minute must be at least 1");
        ensure!(
            entry.signers.as_ref().is_none_or(|listed| !listed.is_empty()),
            "signers is empty; leave it out to take unsigned alerts"
        );
        let guards = Guards {
            reports_only: entry.reports_only,
            categories: entry.categories.map(|listed| {
                listed.into_iter().map(|category| Services::from(category.0)).collect()
            }),
            jurisdiction: entry
                .jurisdiction
                .map(|path| self.area(&path))
                .transpose()?
                .map(Arc::new),
            max_recipients: entry.max_recipients,
            max_per_minute: entry.max_per_minute,
            approve_above: entry.approve_above,
        };
        let password = self.password(entry.password, entry.password_file)?;
        Ok(Publisher {
            login: self.login(
                entry.name,
                password,
                entry.identities,
                &entry.client_certificates,
            )?,
            senders: entry.senders,
            dialect: Dialect {
                time_zone: entry.time_zone.map(|zone| zone.0),
                buddhist_era: entry.buddhist_era,
                longitude_first: entry.longitude_first,
            },
            signers: Signers {
                trust: self.trust(&entry.signers.unwrap_or_default())?,
                allow_sha1: entry.allow_sha1,
            },
            guards,
        })
    }

    fn operator(&self, entry: file::Operator, policy: &Policy) -> Result<Operator> {
        let file::Operator { name, password, password_file, roles, publisher } = entry;
        let password = self
            .password(password, password_file)?
            .context("it needs a password or a password_file")?;
        ensure!(
            !name.is_empty() && !name.contains(':'),
            "the name must not be empty or have a colon"
        );
        ensure!(
            !policy.admin.operators.iter().any(|other| other.name.eq_ignore_ascii_case(&name)),
            "another operator has this name"
        );
        ensure!(
            roles.contains(&Role::Publisher) == publisher.is_some(),
            "the role \"publisher\" goes with the key publisher, which names the [[publisher]] whose senders and guards apply"
        );
        let find = |name: String| {
            policy
                .access
                .publishers
                .named(&name)
                .cloned()
                .with_context(|| format!("{name:?} is no publisher's name"))
        };
        Ok(Operator {
            name,
            password,
            publisher: publisher.map(find).transpose()?,
            is_approver: roles.contains(&Role::Approver),
        })
    }

    fn account(&self, entry: file::Subscriber) -> Result<(Login, Entitlements)> {
        let password = self.password(entry.password, entry.password_file)?;
        let login =
            self.login(entry.name, password, entry.identities, &entry.client_certificates)?;
        ensure!(login.has_way_in(), NO_WAY_IN);
        Ok((
            login,
            Entitlements {
                restrictions: entry.restrictions,
                addresses: entry.addresses,
                reports: entry.reports,
            },
        ))
    }

    fn source(&mut self, entry: file::Gazetteer, policy: &Policy) -> Result<Source> {
        let name = entry.file.display().to_string();
        ensure!(
            !entry.geocodes.is_empty() || !entry.civic.is_empty(),
            "gazetteer {name} needs geocodes or civic"
        );
        if let Some(unknown) =
            entry.publishers.iter().find(|listed| policy.access.publishers.named(listed).is_none())
        {
            bail!("gazetteer {name} is tied to {unknown:?}, which is no publisher's name");
        }
        let civic = civic_fields(entry.civic).with_context(|| format!("gazetteer {name}"))?;
        let geojson = read_text(&self.folder.join(entry.file), &mut self.guesses)?;
        Ok(Source {
            name,
            geojson,
            geocodes: entry.geocodes.into_iter().collect(),
            civic,
            publishers: entry.publishers,
        })
    }
}

/// From the widest element to the narrowest.
pub(super) fn civic_fields(table: BTreeMap<String, String>) -> Result<Vec<(CivicElement, String)>> {
    let field = |(key, value): (String, String)| {
        let unknown = || anyhow!("{key:?} is not one of {}", CIVIC_ELEMENTS.join(", "));
        Ok((civic_element(&key).ok_or_else(unknown)?, value))
    };
    let mut fields = table.into_iter().map(field).collect::<Result<Vec<_>>>()?;
    fields.sort();
    Ok(fields)
}
