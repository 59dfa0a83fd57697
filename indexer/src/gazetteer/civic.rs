//! Finds the region for a civic address. Regions are grouped by which elements their address has,
//! and the most specific group is tried first, so a known town wins over its state. An R-tree over
//! the same regions finds those near an alert's area.

use std::collections::BTreeMap;
use std::sync::Arc;

use foldhash::HashMap;
use rstar::RTree;

use super::geojson::Feature;
use super::{CivicElement, Region, Source, SourceError, Template, fold};
use crate::{Area, AreaBuilder};

/// The elements that some regions give, narrowest first. A greater list is more specific.
type Elements = Vec<CivicElement>;
/// The folded value of each.
type Values = Vec<String>;

/// Features with the same address, such as the islands of one county, become one region.
#[derive(Default)]
pub(super) struct Collector(BTreeMap<Elements, HashMap<Values, AreaBuilder>>);

impl Collector {
    pub fn add(&mut self, source: &Source, features: &[Feature]) -> Result<(), SourceError> {
        if source.civic.is_empty() {
            return Ok(());
        }
        let (mut elements, mut templates) = (Vec::new(), Vec::new());
        for (element, template) in source.civic.iter().rev() {
            elements.push(*element);
            templates.push(Template::new(template, features)?);
        }
        let regions = self.0.entry(elements).or_default();
        for feature in features {
            if let Some(values) = templates.iter().map(|t| Some(fold(&t.fill(feature)?))).collect()
            {
                regions.entry(values).or_default().area(&feature.area);
            }
        }
        Ok(())
    }

    pub fn finish(self) -> Addresses {
        let build = |(elements, regions): (Elements, HashMap<Values, AreaBuilder>)| {
            let region = |(values, area): (Values, AreaBuilder)| {
                let address = elements.iter().copied().zip(values.iter().cloned()).collect();
                (values, Arc::new(Region::new(address, area.build())))
            };
            let regions = regions.into_iter().map(region).collect();
            (elements, regions)
        };
        let by_elements: BTreeMap<_, HashMap<_, _>> = self.0.into_iter().map(build).collect();
        let tree =
            RTree::bulk_load(by_elements.values().flat_map(HashMap::values).cloned().collect());
        Addresses { by_elements, tree }
    }
}

#[derive(Debug, Default)]
pub(super) struct Addresses {
    by_elements: BTreeMap<Elements, HashMap<Values, Arc<Region>>>,
    tree: RTree<Arc<Region>>,
}

impl Addresses {
    pub fn len(&self) -> usize {
        self.tree.size()
    }

    pub fn locate(&self, address: &[(CivicElement, &str)]) -> Option<&Arc<Region>> {
        let value = |wanted: &CivicElement| {
            address.iter().find(|(element, _)| element == wanted).map(|(_, value)| fold(value))
        };
        let mut most_specific_first = self.by_elements.iter().rev();
        most_specific_first.find_map(|(elements, regions)| {
            regions.get(&elements.iter().map(value).collect::<Option<Values>>()?)
        })
    }

    pub fn near(&self, area: &Area) -> impl Iterator<Item = &Arc<Region>> {
        self.tree.locate_in_envelope_intersecting(area.bounds().envelope())
    }
}
