//! The first minute.

use std::net::TcpListener;

use nix::sys::signal::Signal;

use crate::support::*;

#[test]
fn the_demo_copes_with_its_ports_being_taken_and_all_its_outputs_work() {
    // Whichever of them something else holds is taken all the same.
    let _taken = [1883, 5020, 9502].map(|port| TcpListener::bind(("127.0.0.1", port)));
    let mut demo = Process::start(&["demo"], b"");
    let address = |scheme: &str| {
        eventually(scheme, || {
            Some(
                demo.stdout()
                    .split_once(scheme)?
                    .1
                    .split(['/', ',', '\n'])
                    .next()?
                    .to_owned(),
            )
        })
    };
    let (web, modbus_tcp) = (address("http://"), address("tcp://"));
    until("seven batteries online", || {
        Scada::connect(&modbus_tcp).read(255, 0, 2) == Ok(vec![7, 7])
    });
    until("published readings", || {
        metric(&http(&web, "GET /metrics", "").1, "mqtt_published_total") > Some(20.0)
    });
    until("live readings on the screen", || {
        demo.stdout()
            .lines()
            .any(|line| line.starts_with("ups-b") && line.contains(" V "))
    });
    let get = |route| http(&web, &format!("GET /api/v1/{route}"), "").1;
    assert!(get("batteries/ups-a").contains(r#""findings":[{"code":"weak_cell""#));
    assert!(
        get("batteries/rack-1/trend?from=-14d&to=-7d")
            .matches("soc_percent")
            .count()
            > 100
    );
    let pack = get("packs/SIM010PACK00000000000001");
    assert!(
        ["slot-1", "slot-2", r#""type":"charge""#]
            .iter()
            .all(|text| pack.contains(text))
    );
    assert_eq!(demo.end(Signal::SIGINT), Some(0));
}
