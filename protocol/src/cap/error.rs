//! The reasons why an alert is refused. The messages are shown to the publisher, so they name the
//! element or value at fault and, where there is one, the setting that would help.

use crate::gzip::GzipError;
use crate::limits;
use crate::xml::XmlError;

#[derive(Debug, PartialEq, thiserror::Error)]
pub enum CapError {
    #[error(transparent)]
    Xml(#[from] XmlError),
    #[error(transparent)]
    Gzip(#[from] GzipError),
    #[error("the document exceeds {} bytes", limits::ALERT_BYTES)]
    TooLarge,
    #[error("the root element {0} is not a CAP alert, an EDXL-DE envelope or a batch of alerts")]
    NotCap(String),
    #[error("the envelope holds no alert")]
    EmptyEnvelope,
    #[error("the envelope holds more than {} alerts", limits::ALERTS_PER_BATCH)]
    TooManyAlerts,
    #[error("the alert is Actual, but its envelope's distributionStatus is {0}")]
    EnvelopeStatus(String),
    #[error("<{0}> is missing or empty")]
    Missing(&'static str),
    #[error("<{0}> appears more than once, with different values")]
    Conflicting(&'static str),
    #[error("<{0}> exceeds {limit} bytes", limit = limits::NAME_BYTES)]
    LongName(&'static str),
    #[error("<{element}> holds {value}, which CAP does not define")]
    UnknownWord { element: &'static str, value: String },
    #[error("<{element}> holds {value}, which is not a time like 2030-01-31T14:00:00+01:00")]
    Time { element: &'static str, value: String },
    #[error(
        "<{element}> holds {value}, with no UTC offset; add one, or set the publisher's time_zone"
    )]
    NoOffset { element: &'static str, value: String },
    #[error(
        "<{element}> holds {value}, a local time that a clock change skips or repeats; add an offset"
    )]
    ClockChange { element: &'static str, value: String },
    #[error(
        "<{element}> holds {value}, which looks like a Buddhist-era year; \
         subtract 543, or set the publisher's buddhist_era"
    )]
    BuddhistYear { element: &'static str, value: String },
    #[error("a polygon holds {0} where a latitude,longitude pair should be")]
    Polygon(String),
    #[error("the circle {0} is not latitude,longitude and a radius in kilometres")]
    Circle(String),
    #[error(
        "the latitude {0} is beyond 90 degrees; put latitude first, \
         or set the publisher's longitude_first"
    )]
    Latitude(f64),
    #[error("the longitude {0} is beyond 360 degrees")]
    Longitude(f64),
    #[error("the alert has more than {} vertices", limits::ALERT_VERTICES)]
    TooManyVertices,
    #[error("the alert has more than {} references", limits::REFERENCES)]
    TooManyReferences,
    #[error("the CAP element {0} is inside a signature, which does not protect it")]
    HiddenElement(String),
}
