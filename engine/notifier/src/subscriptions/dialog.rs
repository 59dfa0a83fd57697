//! The text that every NOTIFY of a dialog repeats: its URIs, tags, Call-ID and route set.
//!
//! This is most of a subscriber's memory, so it is packed. What differs between subscribers takes
//! one allocation. The rest is usually the same for all who are behind one proxy, and they share
//! it. Proxies repeat the subscriber's tag in their routes, so that is left out of the shared text.

use std::borrow::Cow;
use std::hash::BuildHasher;
use std::rc::Rc;

use capcast_model::limits;
use capcast_model::refusal::Refusal;
use capcast_protocol::sip::Routes;
use prefetch_index::prefetch_index;
use smallvec::SmallVec;

const RECENT_TEXTS: usize = 1024;
const TAG_IN_ROUTE: &str = ";ftag=";

/// Any of these may be empty, and none has a line break.
#[derive(Clone, Copy, Default)]
pub struct Fields<'a> {
    pub remote_target: &'a str,
    /// In two pieces, since it usually starts as the target does, and that is kept once.
    pub remote_uri: [&'a str; 2],
    pub remote_tag: &'a str,
    pub call_id: &'a str,
    pub routes: Routes<'a>,
    pub local_uri: &'a str,
    pub event_id: &'a str,
    /// The id of the filter that the index holds.
    pub filter_id: &'a str,
}

#[derive(Default)]
pub struct Dialog {
    /// The remote target, the end of the remote URI, the remote tag and the Call-ID, end to end.
    own: Box<str>,
    lengths: [u16; 3],
    /// How much of the target also starts the remote URI.
    repeated: u16,
    common: Option<Rc<Common>>,
}

#[derive(Default)]
struct Common {
    routes: Box<str>,
    /// Where in them the remote tag belongs.
    tag_places: Box<[u16]>,
    /// The end of the remote URI, if it is a domain. The dialog's own is then empty.
    remote_domain: Box<str>,
    local_uri: Box<str>,
    event_id: Box<str>,
    filter_id: Box<str>,
    bytes: usize,
}

impl Dialog {
    #[inline(always)]
    pub fn fields(&self) -> Fields<'_> {
        let Some(common) = &self.common else { return Fields::default() };
        let (remote_target, rest) = self.own.split_at(self.lengths[0].into());
        let (uri_end, rest) = rest.split_at(self.lengths[1].into());
        let (remote_tag, call_id) = rest.split_at(self.lengths[2].into());
        let uri_end = if uri_end.is_empty() { &common.remote_domain } else { uri_end };
        Fields {
            remote_target,
            remote_uri: [&remote_target[..self.repeated.into()], uri_end],
            remote_tag,
            call_id,
            routes: Routes { text: &common.routes, tag_places: &common.tag_places },
            local_uri: &common.local_uri,
            event_id: &common.event_id,
            filter_id: &common.filter_id,
        }
    }

    /// The length of all its fields.
    #[inline]
    pub fn bytes(&self) -> usize {
        let common =
            |it: &Rc<Common>| it.bytes + it.tag_places.len() * usize::from(self.lengths[2]);
        self.own.len() + usize::from(self.repeated) + self.common.as_ref().map_or(0, common)
    }

    #[inline]
    pub fn prefetch(&self) {
        let text = self.own.as_bytes();
        for at in [0, text.len() / 2, text.len().saturating_sub(1)] {
            prefetch_index(text, at);
        }
    }
}

/// Makes dialogs. It remembers recent common texts by their hash, which needs no clean-up.
pub struct Dialogs {
    recent: Box<[Option<Rc<Common>>]>,
    hasher: foldhash::fast::RandomState,
    /// Lent to each call, for the routes without their tags.
    routes: String,
}

impl Default for Dialogs {
    fn default() -> Self {
        let (hasher, routes) = Default::default();
        Self { recent: vec![None; RECENT_TEXTS].into(), hasher, routes }
    }
}

impl Dialogs {
    pub fn make(&mut self, fields: Fields) -> Result<Dialog, Refusal> {
        let Fields { remote_target, remote_tag, call_id, local_uri, event_id, filter_id, .. } =
            fields;
        let remote_uri = match fields.remote_uri {
            ["", whole] => Cow::Borrowed(whole),
            pieces => pieces.concat().into(),
        };
        let routes = fields.routes.whole(remote_tag);
        let all = [
            remote_target,
            &remote_uri,
            remote_tag,
            call_id,
            &routes,
            local_uri,
            event_id,
            filter_id,
        ];
        if all.iter().map(|part| part.len()).sum::<usize>() > limits::DIALOG_BYTES {
            return Err(Refusal::DialogTooLarge);
        }
        let pairs = remote_target.bytes().zip(remote_uri.bytes());
        let alike = pairs.take_while(|(a, b)| a == b && a.is_ascii()).count();
        // With a digit it may be the phone's own address, which nobody shares.
        let (uri_end, remote_domain) = match remote_uri.split_at(alike) {
            (user, host) if user.ends_with('@') && !host.contains(|c: char| c.is_ascii_digit()) => {
                ("", host)
            }
            (_, end) => (end, ""),
        };
        let tag_places = leave_out_tags(&routes, remote_tag, &mut self.routes);
        let common = self.share(&tag_places, [remote_domain, local_uri, event_id, filter_id]);
        let own = [remote_target, uri_end, remote_tag, call_id];
        let lengths = [0, 1, 2].map(|at| own[at].len() as u16);
        Ok(Dialog {
            own: own.concat().into(),
            lengths,
            repeated: alike as u16,
            common: Some(common),
        })
    }

    fn share(&mut self, tag_places: &[u16], others: [&str; 4]) -> Rc<Common> {
        let wanted = (&*self.routes, tag_places, others);
        let recent = &mut self.recent[self.hasher.hash_one(wanted) as usize % RECENT_TEXTS];
        recent.take_if(|it| {
            let others = [&*it.remote_domain, &it.local_uri, &it.event_id, &it.filter_id];
            (&*it.routes, &*it.tag_places, others) != wanted
        });
        Rc::clone(recent.get_or_insert_with(|| {
            let bytes = self.routes.len() + others.iter().map(|it| it.len()).sum::<usize>();
            let [remote_domain, local_uri, event_id, filter_id] = others.map(Into::into);
            let (routes, tag_places) = (self.routes.as_str().into(), tag_places.into());
            Rc::new(Common {
                routes,
                tag_places,
                remote_domain,
                local_uri,
                event_id,
                filter_id,
                bytes,
            })
        }))
    }
}

/// Puts what is left in `out`, and gives the places there.
fn leave_out_tags(mut routes: &str, tag: &str, out: &mut String) -> SmallVec<[u16; 4]> {
    let mut places = SmallVec::new();
    out.clear();
    while let Some(at) = routes
        .match_indices(';')
        .map(|(at, _)| at)
        .find(|&at| routes[at..].starts_with(TAG_IN_ROUTE))
    {
        let (before, value) = routes.split_at(at + TAG_IN_ROUTE.len());
        out.push_str(before);
        // Only a whole value, so that the text without it has the same routes and parameters.
        let is_plain =
            |rest: &&str| rest.starts_with([';', '>']) && !tag.contains([';', '>', ',', '"']);
        let rest = value.strip_prefix(tag).filter(is_plain);
        places.extend(rest.map(|_| out.len() as u16));
        routes = rest.unwrap_or(value);
    }
    out.push_str(routes);
    places
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn dialogs_behind_one_proxy_share_their_routes_and_each_gets_its_own_back() {
        let mut dialogs = Dialogs::default();
        let mut make = |user: &str, tag: &str, other: &str| {
            let routes =
                format!("<sip:a;lr;ftag={tag}>,<sip:b;ftag={tag};lr>,<sip:c;ftag={other}>");
            let (target, uri) = (format!("sip:{user}@10.0.0.1"), format!("sip:{user}@a.example"));
            let fields = Fields {
                remote_target: &target,
                remote_uri: ["", &uri],
                remote_tag: tag,
                routes: routes.as_str().into(),
                ..Fields::default()
            };
            let first = dialogs.make(fields).unwrap();
            // As at a refresh.
            let dialog = dialogs.make(first.fields()).unwrap();
            let fields = dialog.fields();
            assert_eq!(
                (&*fields.routes.whole(tag), fields.remote_uri.concat()),
                (&*routes, uri.clone())
            );
            assert_eq!(dialog.bytes(), target.len() + uri.len() + tag.len() + routes.len());
            dialog
        };
        let [first, second] =
            [("ann", "1"), ("bob", "22")].map(|(user, tag)| make(user, tag, "123"));
        assert_eq!(&*second.own, "sip:bob@10.0.0.122");
        assert!(Rc::ptr_eq(&first.common.unwrap(), &second.common.unwrap()));
        make("cy", "", "");
    }
}
