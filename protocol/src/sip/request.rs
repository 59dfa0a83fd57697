//! Checks that a message is a request with a usable Request-URI, Via, From, To, Call-ID and CSeq.
//! Code that is given a [`Request`] can rely on those without checking again. A MESSAGE or INVITE
//! may be addressed to a service URN in place of a SIP URI, as emergency calls are.

use super::syntax::{decimal, is_visible};
use super::{Address, Defect, Message, Method, Name, Params, StartLine, Uri, Via};
use crate::urn::ServiceUrn;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CSeq<'a> {
    pub number: u32,
    pub method: &'a str,
}

impl<'a> CSeq<'a> {
    pub fn of(message: &Message<'a>) -> Result<Self, Defect> {
        let mut words = message.required(Name::CSeq)?.split_ascii_whitespace();
        let number = words.next().and_then(decimal).and_then(|n| u32::try_from(n).ok());
        match (number, words.next(), words.next()) {
            (Some(number), Some(method), None) => Ok(Self { number, method }),
            _ => Err(Defect::Malformed(Name::CSeq)),
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Request<'m, 'a> {
    pub message: &'m Message<'a>,
    pub method: Method,
    /// It has no host if the request is for a [`service`](Self::service).
    pub uri: Uri<'a>,
    pub via: Via<'a>,
    pub from: Address<'a>,
    pub to: Address<'a>,
    pub call_id: &'a str,
    pub cseq: u32,
}

impl<'m, 'a> Request<'m, 'a> {
    pub fn check(message: &'m Message<'a>) -> Result<Self, Defect> {
        message.defect().map_or(Ok(()), Err)?;
        let StartLine::Request { method, uri } = message.start() else {
            return Err(Defect::StartLine);
        };
        let is_for_service =
            matches!(method, Method::Message | Method::Invite) && uri.parse::<ServiceUrn>().is_ok();
        let address = |name| {
            let text = message.required(name)?;
            // RFC 8876's own example has `To: 112`.
            let is_dialled = is_for_service && name == Name::To && decimal(text).is_some();
            let dialled = is_dialled.then_some(Address { uri: text, params: Params::default() });
            Address::parse(text).or(dialled).ok_or(Defect::Malformed(name))
        };
        let (via, from, to) = (message.top_via()?, address(Name::From)?, address(Name::To)?);
        let call_id = message.required(Name::CallId)?;
        if !is_visible(call_id) {
            return Err(Defect::Malformed(Name::CallId));
        }
        if !from.tag().is_none_or(|tag| tag.is_empty() || is_visible(tag)) {
            return Err(Defect::Malformed(Name::From));
        }
        let cseq = CSeq::of(message)?;
        let written = message.bytes().split(u8::is_ascii_whitespace).next();
        if written != Some(cseq.method.as_bytes()) {
            return Err(Defect::MethodMismatch);
        }
        let uri = if is_for_service { Uri::of_urn(uri) } else { Uri::parse(uri)? };
        Ok(Self { message, method, uri, via, from, to, call_id, cseq: cseq.number })
    }

    /// The Request-URI of a MESSAGE or INVITE, if that is a service URN.
    pub fn service(&self) -> Option<ServiceUrn> {
        self.uri.address.host.is_empty().then(|| self.uri.without_headers.parse().ok())?
    }

    /// As written.
    pub fn method_name(&self) -> &'a str {
        CSeq::of(self.message).map_or("", |cseq| cseq.method)
    }

    /// Empty for an RFC 2543 peer that gave none.
    pub fn sender_tag(&self) -> &'a str {
        self.from.tag().unwrap_or_default()
    }

    /// Empty for an RFC 2543 peer that gave none.
    pub fn branch(&self) -> &'a str {
        self.via.params.get("branch").unwrap_or_default()
    }
}
