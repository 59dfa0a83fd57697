//! Turns the `[lost]` table into the LoST server's directory.
//!
//! Mappings that RFC 5222 does not allow are refused here, and not when a phone asks.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use capcast_client::{Dns, LostClient, LostServer};
use capcast_indexer::gazetteer::Gazetteer;
use capcast_lost::{Coverage, Directory, Peer, Provider};
use capcast_protocol::location::CIVIC_ELEMENTS;
use capcast_protocol::lost;
use capcast_protocol::lost::{Expiry, Mapping, ServerName};
use capcast_protocol::text::collapse;
use jiff::{SignedDuration, Timestamp};
use sha2::{Digest, Sha256};

use super::loader::{Loader, civic_fields};
use super::{file, first_repeat};

const DEFAULT_LIFETIME: u32 = 3600;
const PEER_TIMEOUT: Duration = Duration::from_secs(4);
/// The only ones that the draft allows for warnings, and their secure forms.
const WARNING_SCHEMES: [&str; 5] = ["sip", "sips", "xmpp", "http", "https"];

impl Loader<'_> {
    pub(super) fn directory(
        &mut self,
        table: file::Lost,
        gazetteer: &Arc<Gazetteer>,
    ) -> Result<Directory> {
        let (source, mut providers, mut peers) = (table.source.0, Vec::new(), Vec::new());
        for entry in table.mapping {
            let context = format!("lost.mapping {:?}", entry.name);
            providers.push(self.provider(entry, &source, gazetteer).context(context)?);
        }
        let names: Vec<_> = providers
            .iter()
            .map(|Provider { mapping, .. }| (&mapping.service, &mapping.names[0].0))
            .collect();
        if let Some((service, name)) = first_repeat(&names) {
            anyhow::bail!("two mappings for {service} have the name {name:?}");
        }
        for entry in table.peer {
            let context = format!("lost.peer {}", entry.name.0);
            peers.push(Arc::new(self.peer(entry, &source, gazetteer).context(context)?));
        }
        let lifetime = SignedDuration::from_secs(
            table.lifetime.map_or(DEFAULT_LIFETIME, |seconds| seconds.0).into(),
        );
        Ok(Directory { source, lifetime, providers, peers, gazetteer: Arc::clone(gazetteer) })
    }

    fn provider(
        &mut self,
        entry: file::LostMapping,
        source: &ServerName,
        gazetteer: &Gazetteer,
    ) -> Result<Provider> {
        let (service, language) = (entry.service.0, entry.language.unwrap_or("en".into()));
        let is_for_warnings = !service.services().is_empty();
        let scheme = |uri: &String| {
            lost::scheme(uri).with_context(|| format!("{uri:?} is not an absolute URI"))
        };
        let schemes = entry.uris.iter().map(scheme).collect::<Result<Vec<_>>>()?;
        ensure!(!schemes.is_empty(), "it has no uris");
        ensure!(
            first_repeat(&schemes).is_none(),
            "two of its uris have one scheme; make them two mappings"
        );
        ensure!(
            !is_for_warnings || schemes.iter().all(|scheme| WARNING_SCHEMES.contains(&&**scheme)),
            "the uris of a warning service have one of the schemes {}",
            WARNING_SCHEMES.join(", ")
        );
        ensure!(
            lost::is_language(&language),
            "{language:?} is not a language like \"en\" or \"de-AT\""
        );
        ensure!(
            entry
                .service_number
                .as_ref()
                .is_none_or(|number| !is_for_warnings && lost::is_service_number(number)),
            "a service_number has only digits, * and #, and a warning service has none"
        );
        let mapping = Mapping {
            source: source.clone(),
            source_id: hex::encode(&Sha256::digest(format!("{service} {}", entry.name))[..16]),
            last_updated: Timestamp::now(),
            expires: Expiry::NoCache,
            names: vec![(entry.name, language)],
            service,
            boundary: None,
            uris: entry.uris,
            service_number: entry.service_number,
        };
        Ok(Provider {
            mapping,
            coverage: self.coverage((entry.boundary, entry.civic), source, gazetteer)?,
        })
    }

    fn peer(
        &mut self,
        entry: file::LostPeer,
        source: &ServerName,
        gazetteer: &Gazetteer,
    ) -> Result<Peer> {
        let name = entry.name.0;
        ensure!(name != *source, "that is this server's own name");
        Ok(Peer {
            server: entry.url.map_or_else(|| LostServer::Name(name.clone()), |url| url.0),
            name,
            client: LostClient::new(
                &self.trust(&entry.certificates)?,
                Dns::default(),
                PEER_TIMEOUT,
            ),
            services: entry.services.into_iter().map(|service| service.0).collect(),
            coverage: self.coverage((entry.boundary, entry.civic), source, gazetteer)?,
            is_redirected_to: entry.redirect,
        })
    }

    fn coverage(
        &mut self,
        (boundary, civic): (Option<PathBuf>, Vec<BTreeMap<String, String>>),
        source: &ServerName,
        gazetteer: &Gazetteer,
    ) -> Result<Coverage> {
        let address = |fields: BTreeMap<_, _>| {
            ensure!(!fields.is_empty(), "a civic boundary is empty");
            let named =
                |(at, value): (u8, String)| (CIVIC_ELEMENTS[usize::from(at)], collapse(&value));
            Ok(civic_fields(fields)?.into_iter().map(named).collect())
        };
        let addresses = civic.into_iter().map(address).collect::<Result<_>>()?;
        let area = boundary.as_ref().map(|path| self.area(path)).transpose()?;
        let coverage = Coverage::new(source, area, addresses, gazetteer);
        ensure!(boundary.is_none() || !coverage.is_everywhere(), "its boundary encloses nothing");
        Ok(coverage)
    }
}
