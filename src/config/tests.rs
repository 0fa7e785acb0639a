use std::time::Duration;

use proptest::prelude::*;

use super::*;
use crate::testing::{config, seeded};

const CLEAN: &str = "[gateway]
name = \"site\"
[mqtt]
url = \"mqtt://broker\"
[[port]]
path = \"/dev/ttyUSB0\"
[[port.battery]]
name = \"slot\"
profile = \"tower\"
unit_id = 1
";

fn parse(bytes: &[u8], environment: &[(&str, &str)]) -> Result<Config, String> {
    let environment = environment
        .iter()
        .map(|&(name, value)| (name.to_owned(), value.to_owned()))
        .collect();
    Config::parse(Path::new("etc/site.toml"), bytes, environment).map_err(|error| error.to_string())
}

#[test]
fn each_mistake_names_its_line_and_its_fix() {
    let second = "[[port.battery]]\nname = 'b'\nprofile = 'tower'";
    let feed = "[[port]]\npath = 'b'\n[[port.feed]]\nmax_charge_a = 1\nmax_discharge_a = 1";
    let mistakes = [
        ("adress = 2", 11, "did you mean `address`?"),
        (
            "address = 1.6",
            11,
            "write a whole number from 1 to 254, not this float",
        ),
        ("address = 'one'", 11, "from 1 to 254, not one"),
        ("[[port]]\npath = 'COM3'", 12, "/dev/ttyUSB0"),
        ("address = true", 11, "not this boolean"),
        ("address = 256", 11, "from 1 to 254, not 256"),
        ("channel = 2", 11, "from 1 to 1"),
        ("poll_interval = 5", 11, "such as \"500ms\""),
        ("stale_after = 'soon'", 11, "a number and a unit"),
        ("current_scale = 0", 11, "0.0001 to 100"),
        ("crc = 'omara'", 11, "does not apply to profile tower"),
        ("revision = 'v3'", 11, "use one of: auto, 1.1, 2.0"),
        (
            "native_unit_id = 1",
            11,
            "unit id 1 is already used on line 10",
        ),
        ("unit_id = 2", 11, "remove one of the two"),
        ("model = “x”", 11, "plain ASCII"),
        (second, 11, "its own address or channel"),
        (
            "[[port.battery]]\nname = 'slot'",
            12,
            "already used on line 8",
        ),
        ("[[port.battery]]\nname = 'a b'", 12, "A-Z"),
        (
            "[[port.battery]]\nname = 'b'",
            11,
            "add a line such as profile",
        ),
        (
            "[[port]]\npath = '/dev/ttyUSB0'",
            12,
            "already used on line 6",
        ),
        ("[[port]]\npath = 'tcp://host'", 12, "tcp://host:port"),
        ("[[port]]\npath = 'b'", 12, "nothing is on this port"),
        (
            &format!("[[port]]\npath = 'b'\nrole = 'slave'\n{second}"),
            16,
            "set role = \"master\" or \"listen\"",
        ),
        (
            &format!("{feed}\nbattery = 'slto'"),
            16,
            "did you mean `slot`?",
        ),
        (
            &format!(
                "[[port.battery]]\nname = 'u'\nprofile = 'omara'\naddress = 2\n{feed}\nbattery = 'u'"
            ),
            20,
            "neither SOC",
        ),
        (
            &format!("{feed}\nbattery = 'slot'\ncharge_temperature_c = [50, 0]"),
            17,
            "such as [0, 50]",
        ),
        (
            &format!("{feed}\nbattery = 'slot'\nmin_soc_percent = 100"),
            17,
            "below max_soc_percent",
        ),
        (
            &format!("{feed}\nbattery = 'slot'\ncurrent_scale = 0.5"),
            17,
            "write 1, or -1",
        ),
        ("values_stale_after = '5s'", 11, "only applies to a pcs"),
        (
            "[http]\nallow = []",
            12,
            "remove the key to allow every client",
        ),
        (
            "[modbus_tcp]\n[http]\nlisten = '127.0.0.1:5020'",
            13,
            "choose another port",
        ),
        ("[modbus]", 11, "did you mean `modbus_tcp`?"),
        ("[http]\nlisten = ':80'", 12, "0.0.0.0"),
        ("[http]\nallow = ['10.0.0/8']", 12, "is not a network"),
    ];
    for (addition, line, fix) in mistakes {
        let error = parse(format!("{CLEAN}{addition}").as_bytes(), &[]).unwrap_err();
        assert!(
            error.starts_with(&format!("etc/site.toml:{line}: ")) && error.contains(fix),
            "{addition}: {error}"
        );
    }
}

#[test]
fn the_environment_overrides_the_file_and_its_text_stays_as_it_is() {
    let environment = [
        ("CELLBRIDGE_MQTT__URL", "mqtts://me@[::1]"),
        ("CELLBRIDGE_MQTT__PASSWORD", "007"),
        ("CELLBRIDGE_MQTT__ALLOW_WRITES", "true"),
        ("CELLBRIDGE_HTTP__ALLOW", "10.0.0.0/8, ::1"),
        ("CELLBRIDGE_MODBUS_TCP__LISTEN", ""),
        ("CELLBRIDGE_MQTT__ULR", "misspelt"),
        ("CELLBRIDGE_HTTP_TOKEN", "one underscore"),
        ("CELLBRIDGE_PORT", "tcp://set-by-kubernetes"),
    ];
    let config = parse(CLEAN.as_bytes(), &environment).unwrap();
    let mqtt = config.mqtt.unwrap();
    assert_eq!(
        (mqtt.url(), mqtt.allow_writes),
        ("mqtts://[::1]:8883".to_owned(), true)
    );
    assert_eq!(
        mqtt.credentials,
        Some(("me".to_owned(), Secret::new("007")))
    );
    assert_eq!(
        (
            config.http.unwrap().listener.allow.len(),
            config.modbus_tcp.is_some()
        ),
        (2, false)
    );
    let ignored: Vec<_> = config
        .warnings
        .iter()
        .filter_map(|warning| warning.split(' ').nth(2))
        .collect();
    assert_eq!(ignored, ["CELLBRIDGE_HTTP_TOKEN", "CELLBRIDGE_MQTT__ULR"]);
    assert_eq!(config.data_dir, Path::new("etc/data"));
    let error = parse(
        CLEAN.as_bytes(),
        &[("CELLBRIDGE_HTTP__MAX_CONNECTIONS", "1.6")],
    )
    .unwrap_err();
    assert!(
        error.starts_with("CELLBRIDGE_HTTP__MAX_CONNECTIONS: write a whole number"),
        "{error}"
    );
}

#[test]
fn values_are_taken_as_people_write_them() {
    let port = "[[port]]\npath = 'a'\nbaud = '19200'\nparity = 'E'\n[[port.battery]]\nname = 'b'\nprofile = 'tower'";
    let battery = "address = ' 7'\ncurrent_scale = '-1'\nrevision = 2";
    let config = config(&format!(
        "modbus_tcp = {{ listen = 502, allow_writes = 'true' }}\n{port}\n{battery}"
    ));
    let (modbus_tcp, port) = (config.modbus_tcp.unwrap(), &config.ports[0]);
    assert_eq!(
        (
            modbus_tcp.listener.listen.to_string(),
            modbus_tcp.allow_writes
        ),
        ("127.0.0.1:502".to_owned(), true)
    );
    assert_eq!(
        (port.line.timing.baud, port.line.timing.parity),
        (19_200, crate::rtu::Parity::Even)
    );
    assert_eq!(
        (port.devices[0].address, port.batteries[0].current_scale),
        (7, -1.0)
    );
    assert_eq!(port.devices[0].setup.option("revision"), Some("2.0"));
}

#[test]
fn no_error_quotes_a_secret() {
    for line in [
        "url = 'mqtt://me:7654321@host:x'",
        "url = 'mqtt://h'\npassword = 7654321",
        "password = \"7654321",
    ] {
        let error = parse(
            CLEAN.replace("url = \"mqtt://broker\"", line).as_bytes(),
            &[],
        )
        .unwrap_err();
        assert!(!error.contains("7654321"), "{error}");
    }
}

#[test]
fn stale_after_is_three_cycles_and_at_least_five_seconds() {
    let seconds = |role: &str, battery: &str| {
        let port = config(&format!(
            "port = [{{ path = 'a', role = '{role}', battery = [{{ name = 'b', {battery} }}] }}]"
        ))
        .ports
        .remove(0);
        port.longest_stale_after(&port.batteries[0])
    };
    assert_eq!(
        seconds("master", "profile = 'tower'"),
        Duration::from_secs(5)
    );
    assert_eq!(
        seconds("master", "profile = 'pcs', poll_interval = '20s'"),
        Duration::from_secs(60)
    );
    assert_eq!(seconds("slave", "profile = 'pcs'"), Duration::from_secs(10));
    assert_eq!(
        seconds("master", "profile = 'omara'"),
        Duration::from_millis(505) * 14 * 3
    );
}

#[test]
fn a_line_that_cannot_carry_its_polls_is_warned_of() {
    let warnings = |interval| {
        config(&format!("http = {{}}\nport = [{{ path = 'a', battery = [{{ name = 'b', profile = 'tower', poll_interval = '{interval}' }}] }}]")).warnings
    };
    assert!(
        warnings("100ms")[0].contains("need 161% of the line"),
        "{:?}",
        warnings("100ms")
    );
    assert_eq!([warnings("200ms"), warnings("0s")].concat(), [""; 0]);
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn any_edit_gives_a_config_or_an_error_with_a_line(at in 0..CLEAN.len(), text in "[ -~\n]{0,4}") {
        crate::fuzzing::settings([&CLEAN[..at], &text, &CLEAN[at + 1..]].concat().as_bytes());
    }
}

#[test]
fn sparkplug_takes_the_broker_of_mqtt_but_gives_no_password_to_another_broker_or_user() {
    let broker = |keys: &str| {
        let text = format!(
            "mqtt = {{ url = 'mqtts://me:secret@one', alpn = 'mqtt', publish_interval = '9s' }}\n\
             sparkplug = {{ group = 'g'{keys} }}\n\
             port = [{{ path = 'a', battery = [{{ name = 'b', profile = 'tower' }}] }}]"
        );
        crate::testing::config(&text).sparkplug.unwrap().broker
    };
    let password = |broker: Mqtt| broker.credentials.map(|(_, it)| it.expose().to_owned());
    let same = broker("");
    assert_eq!(
        [same.url(), same.client_id.clone()],
        ["mqtts://one:8883", "cellbridge-test-sparkplug"]
    );
    assert!(same.publish_interval.is_zero() && same.tls.as_ref().unwrap().alpn.is_some());
    assert_eq!(password(same).unwrap(), "secret");
    assert_eq!(password(broker(", url = 'mqtt://two'")), None);
    assert_eq!(password(broker(", username = 'other'")).unwrap(), "");
}
