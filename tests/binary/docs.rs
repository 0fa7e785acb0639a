//! The manual says what the product does.

use std::collections::BTreeSet;
use std::fs;

use crate::commissioning::simulate;
use crate::support::*;

fn page(name: &str) -> String {
    fs::read_to_string(format!("{}/{name}", env!("CARGO_MANIFEST_DIR"))).unwrap()
}

#[test]
fn the_register_page_holds_each_map_as_the_command_prints_it() {
    for table in ["battery", "alarms", "gateway"] {
        let map = cellbridge(&["map", "--format", "markdown", "--table", table]).1;
        assert!(
            map.lines().count() > 5 && page("docs/registers.md").contains(&format!("\n\n{map}\n")),
            "{map}"
        );
    }
}

#[test]
fn the_settings_page_holds_what_get_lists() {
    let listing = cellbridge(&["get"]).1;
    assert!(
        listing.contains("voltage_high") && page("docs/devices/omara.md").contains(&listing),
        "{listing}"
    );
}

#[test]
fn the_metrics_page_names_exactly_the_metrics_that_are_served() {
    let collapsed = Slot::new(Contents::healthy().with(&[(9, 2000)]));
    let (pack, mut bms, pcs, broker) = (
        Pack::v2().plug_in(),
        Pty::new(),
        Pty::new(),
        Broker::start(),
    );
    let module = Omara::new([1, 0]).plug_in();
    let others = format!(
        "[[port]]\npath = '{}'\nbattery = [{{ name = 'ups', profile = 'omara', stale_after = '60s' }}]\n\
         [[port]]\npath = '{}'\nrole = 'listen'\nbattery = [{{ name = 'rack', profile = 'pcs' }}]\n\
         [[port]]\npath = '{}'\nfeed = [{{ battery = 'slot', max_charge_a = 1, max_discharge_a = 1 }}]\n",
        module.path, bms.path, pcs.path
    );
    let others = others
        + &port(collapsed.path(), "tower", "")
            .replace("slot", "collapsed")
            .replace("unit_id = 1", "");
    let (_simulator, pace) = simulate(&["pace"]);
    let others = others
        + &format!(
            "[archive]\n[sparkplug]\ngroup = 'a'\n[[port]]\npath = '{pace}'\nbattery = [{{ name = 'pace', profile = 'pace' }}]\n"
        );
    let gateway = Gateway::start(&(broker.table("") + &others + &port(&pack.path, "tower", "")));
    let metrics = eventually("every battery", || {
        bms.send(&sealed(
            &[&hex("FF 10 00 00 00 10 20")[..], &[1; 32]].concat(),
        ));
        Some(gateway.metrics()).filter(|metrics| {
            metrics.contains("cellbridge_cell_finding{")
                && !metrics
                    .lines()
                    .any(|it| it.starts_with("cellbridge_battery_up") && it.ends_with('0'))
        })
    });
    let served: BTreeSet<_> = metrics
        .lines()
        .filter_map(|line| line.strip_prefix("# TYPE cellbridge_")?.split(' ').next())
        .collect();
    let page = page("docs/metrics.md");
    assert_eq!(
        served,
        page.lines()
            .filter_map(|line| line.strip_prefix("| `cellbridge_")?.split('`').next())
            .collect()
    );
}

#[test]
fn the_config_page_names_every_key() {
    let (page, file) = (
        page("docs/config.md"),
        tempfile::NamedTempFile::new().unwrap(),
    );
    let port = "[[port]]\npath = 'a'\n";
    for table in [
        "[gateway]",
        "[mqtt]",
        "[modbus_tcp]",
        "[http]",
        "[archive]",
        "[sparkplug]",
        "[[port]]",
        &format!("{port}[[port.battery]]"),
        &format!("{port}[[port.feed]]"),
    ] {
        fs::write(
            &file,
            format!(
                "{}\n{table}\nzzzzzzzzzz = 1",
                if table == "[gateway]" {
                    ""
                } else {
                    "gateway.name = 'a'"
                }
            ),
        )
        .unwrap();
        let error = cellbridge(&["check", "--config", file.path().to_str().unwrap()]).2;
        for key in error
            .trim_end()
            .split_once("use one of: ")
            .unwrap()
            .1
            .split(", ")
        {
            assert!(
                page.contains(&format!("`{key}`")) || page.contains(&format!("port.{key}]]")),
                "{key}"
            );
        }
    }
}
