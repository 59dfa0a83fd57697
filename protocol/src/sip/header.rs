//! Recognises the headers that capcast reads or writes, and cuts a message's head into lines. A
//! name becomes an enum value once, during parsing, so later lookups compare no strings. The usual
//! spelling is tried first, and other letter cases and compact forms only after that.

use crate::byte_search::find_byte;

macro_rules! names {
    ($($variant:ident $long:literal $($compact:literal)?,)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Name { $($variant,)* }

        impl Name {
            #[inline]
            pub const fn as_str(self) -> &'static str {
                match self { $(Self::$variant => $long,)* }
            }

            /// Recognises long and compact forms in any letter case.
            #[inline]
            pub fn parse(name: &[u8]) -> Option<Self> {
                $(if name == $long.as_bytes() { return Some(Self::$variant); })*
                Self::parse_unusual(name)
            }

            fn parse_unusual(name: &[u8]) -> Option<Self> {
                $(if name.eq_ignore_ascii_case($long.as_bytes())
                    $(|| name.eq_ignore_ascii_case($compact.as_bytes()))?
                {
                    return Some(Self::$variant);
                })*
                None
            }
        }
    };
}

// `Message` keeps one bit of a `u64` for each name, so there can be at most 64.
names! {
    Via "Via" "v",
    From "From" "f",
    To "To" "t",
    CallId "Call-ID" "i",
    CSeq "CSeq",
    ContentLength "Content-Length" "l",
    Contact "Contact" "m",
    MaxForwards "Max-Forwards",
    Event "Event" "o",
    Expires "Expires",
    ContentType "Content-Type" "c",
    SubscriptionState "Subscription-State",
    RecordRoute "Record-Route",
    Route "Route",
    Accept "Accept",
    AcceptEncoding "Accept-Encoding",
    AlertMsgError "AlertMsg-Error",
    Allow "Allow",
    AllowEvents "Allow-Events" "u",
    Authorization "Authorization",
    CallInfo "Call-Info",
    ContentDisposition "Content-Disposition",
    ContentEncoding "Content-Encoding" "e",
    ContentId "Content-ID",
    ContentTransferEncoding "Content-Transfer-Encoding",
    Date "Date",
    Geolocation "Geolocation",
    GeolocationError "Geolocation-Error",
    GeolocationRouting "Geolocation-Routing",
    Identity "Identity" "y",
    MinExpires "Min-Expires",
    PAssertedIdentity "P-Asserted-Identity",
    PPreferredIdentity "P-Preferred-Identity",
    ProxyAuthenticate "Proxy-Authenticate",
    ProxyAuthorization "Proxy-Authorization",
    ProxyRequire "Proxy-Require",
    Recipients "Capcast-Recipients",
    Require "Require",
    RetryAfter "Retry-After",
    Sender "Capcast-Sender",
    // On a NOTIFY to a relay: its alerts only link their chains, and are not in force.
    Superseded "Capcast-Superseded",
    SipETag "SIP-ETag",
    SipIfMatch "SIP-If-Match",
    Supported "Supported" "k",
    Unsupported "Unsupported",
    Warning "Warning",
    WwwAuthenticate "WWW-Authenticate",
}

impl std::fmt::Display for Name {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str(self.as_str())
    }
}

/// One logical header line, with any continuation lines.
pub(crate) struct Line<'a> {
    /// Without its line end. Empty for the line that ends the headers.
    pub content: &'a [u8],
    /// The index of the next line.
    pub next: usize,
}

impl<'a> Line<'a> {
    /// The line that starts at `start`, if its end has arrived.
    #[inline(always)]
    pub fn at(bytes: &'a [u8], start: usize) -> Option<Self> {
        let mut next = start;
        loop {
            next += find_byte(b'\n', &bytes[next..])? + 1;
            let line = &bytes[start..next - 1];
            let content = line.strip_suffix(b"\r").unwrap_or(line);
            if content.is_empty() || !matches!(bytes.get(next), Some(b' ' | b'\t')) {
                return Some(Self { content, next });
            }
        }
    }

    #[inline(always)]
    pub fn name_and_value(&self) -> Option<(&'a [u8], &'a [u8])> {
        let colon = find_byte(b':', self.content)?;
        Some((self.content[..colon].trim_ascii_end(), self.content[colon + 1..].trim_ascii()))
    }
}
