//! Which unit id is what.

use std::collections::HashMap;
use std::sync::Arc;

use super::common::CommonMap;
use crate::config::WordOrder;
use crate::hub::{Battery, Site};
use crate::model::Description;
use crate::port::{Handle, Handles};

pub enum Unit {
    Gateway,
    /// A battery in the common map and SunSpec.
    Common(Arc<Battery>, Arc<Description>, CommonMap),
    /// A battery's device, in the maker's own map.
    Native(Arc<Battery>, Handle),
}

/// The units of one version of the site.
pub struct Units {
    pub site: Arc<Site>,
    pub word_order: WordOrder,
    by_id: HashMap<u8, Unit>,
}

impl Units {
    pub fn new(site: Arc<Site>, handles: &Handles, word_order: WordOrder) -> Self {
        let mut by_id = HashMap::from([(0, Unit::Gateway), (255, Unit::Gateway)]);
        for battery in &site.batteries {
            let description = battery.description();
            let native = description
                .native_unit_id
                .and_then(|id| Some((id, handles.get(&battery.name)?)));
            by_id
                .extend(native.map(|(id, device)| (id, Unit::Native(Arc::clone(battery), device))));
            by_id.extend(description.unit_id.map(|id| {
                (
                    id,
                    Unit::Common(Arc::clone(battery), description, CommonMap::new(word_order)),
                )
            }));
        }
        Self {
            site,
            word_order,
            by_id,
        }
    }

    pub fn get(&self, id: u8) -> Option<&Unit> {
        self.by_id.get(&id)
    }

    pub fn battery(&self, id: usize) -> Option<&Battery> {
        match self.get(id.try_into().ok()?)? {
            Unit::Gateway => None,
            Unit::Common(battery, ..) | Unit::Native(battery, _) => Some(battery),
        }
    }
}
