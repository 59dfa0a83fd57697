//! Proves that alerts are found in the kinds of feed that agencies publish, even when one entry is
//! malformed.

use capcast_protocol::feed::{Feed, FeedError, Source};

fn atom(entries: &str) -> String {
    format!(
        "<feed\nxmlns='http://www.w3.org/2005/Atom' xmlns:c='urn:oasis:names:tc:emergency:cap:1.1'>{entries}</feed>"
    )
}

fn links(text: &str) -> Vec<String> {
    let sources =
        Feed::read(text.as_bytes(), None).unwrap().entries.into_iter().map(|entry| entry.alert);
    sources
        .map(|source| match source {
            Source::Link(link) => link,
            Source::Embedded(bytes) => String::from_utf8(bytes).unwrap(),
        })
        .collect()
}

#[test]
fn the_link_to_the_alert_is_found_in_each_shape_that_agencies_use() {
    for entry in [
        "<link href='it'/>",
        "<link href='map'/><link href='it' type='application/cap+xml'/><link rel='related' href='land'/>",
        "<link href='page' type='text/html' rel='alternate'/><link href='it' type='application/cap+xml' rel='related'/>",
        "<link href='it' rel='alternate' type='application/atom+xml'/><c:event>Flood</c:event>",
    ] {
        assert_eq!(links(&atom(&format!("<entry>{entry}</entry>"))), ["it"], "{entry}");
    }
    for item in [
        "<link> it </link>",
        "<enclosure type='image/png' url='picture'/><link>page</link><g:cap>it</g:cap>",
    ] {
        assert_eq!(
            links(&format!(
                "<rss xmlns:g='urn:g'><channel><link>home</link><item>{item}</item></channel></rss>"
            )),
            ["it"]
        );
    }
    let embedded = links(&atom(
        "<entry><link href='x'/><content><c:alert><c:identifier>1</c:identifier></c:alert></content></entry>",
    ));
    assert!(embedded[0].starts_with("<c:alert ") && embedded[0].contains("xmlns:c="));
}

#[test]
fn the_newest_come_first_and_a_malformed_entry_hides_no_other() {
    let entry = |name, day| {
        format!(
            "<entry><updated>2030-01-0{day}T00:00:00+01:00</updated><link href='{name}'/></entry>"
        )
    };
    let text =
        atom(&[entry("old", 1), entry("a&b", 3), entry("new", 2), "<entry/>".into()].concat());
    assert_eq!(links(&text), ["new", "old"]);
    assert_eq!(Feed::read(text.as_bytes(), None).unwrap().unusable, 2);
    let item = |name, day| {
        format!("<item><pubDate>0{day} Jan 2030 05:00:00 GMT</pubDate><link>{name}</link></item>")
    };
    assert_eq!(
        links(&format!("<rss><channel>{}{}</channel></rss>", item("old", 1), item("new", 2))),
        ["new", "old"]
    );
}

#[test]
fn an_error_page_is_not_an_empty_feed() {
    assert!(matches!(
        Feed::read(b"<html><body>Down</body></html>", None),
        Err(FeedError::NotFeed(_))
    ));
    assert!(matches!(Feed::read(b"<feed a='1'><title>cut sh", None), Err(FeedError::Xml(_))));
}
