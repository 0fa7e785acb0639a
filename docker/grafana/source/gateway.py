"""The health of one gateway: its lines, its outputs and its process."""

import fields as f
from layout import dashboard
from panels import Column, graph, stat, table
from queries import gateway_variable, over_time, scraped, variable

INSTANCE = 'instance="$instance"'
PORTS = f'{INSTANCE}, port=~"$port"'
DAMAGE = 'kind=~"crc|truncated|mismatch|late|noise"'
NOT_TIMEOUTS = f'{PORTS}, kind!="timeout"'
NO_MQTT = "No MQTT figures"
PER_SECOND = f.field("cps", min=0)
SHARE = f.field("percentunit", 1, min=0)


def gauge(name: str, scope: str = INSTANCE) -> str:
    return f"cellbridge_{name}{{{scope}}}"


def rate(name: str, scope: str = INSTANCE) -> str:
    return f"rate({gauge(name, scope)}[$__rate_interval])"


def process(name: str) -> str:
    # Other exporters on the same instance have these names too.
    return f'process_{name}{{job=~"cellbridge.*", {INSTANCE}}}'


def share_of_requests(kinds: str) -> str:
    errors = rate("port_errors_total", f"{PORTS}, {kinds}")
    return f"sum without (kind) ({errors}) / ({rate('port_requests_total', PORTS)} > 0)"


def response_time(quantile: float) -> str:
    # A port that has had no answers gives NaN, which the comparison drops.
    return f"histogram_quantile({quantile}, {rate('port_response_seconds_bucket', PORTS)}) >= 0"


HEADLINE = [
    stat("Gateway", scraped(INSTANCE), f.words({0: ("Down", "red"), 1: ("Up", "green")})),
    stat("Uptime", f"time() - {process('start_time_seconds')}", f.field("s", 1)),
    stat("Closed ports", f"sum(1 - {gauge('port_up', PORTS)})", f.PROBLEMS),
    stat(
        "Broker",
        f"{gauge('mqtt_connected')} * (1 + max without (reason) ({gauge('mqtt_refusing')}))",
        f.words({0: ("Lost", "red"), 1: ("Connected", "green"), 2: ("Refusing", "red")}),
        empty=NO_MQTT,
    ),
    stat(
        "Outbox",
        f"{gauge('outbox_size_bytes')} / {gauge('outbox_capacity_bytes')}",
        SHARE | f.steps("green", (0.5, "orange"), (0.9, "red")),
        about="How full it is. It fills while the broker is away, slow or refusing.",
        empty=NO_MQTT,
    ),
    stat(
        "Backlog kept",
        gauge("outbox_durable"),
        f.words({0: ("In memory", "red"), 1: ("On disk", "green")}),
        about="In memory: the outbox file cannot be written, and a restart would lose the backlog.",
        empty=NO_MQTT,
    ),
]

PORT_TABLE = table(
    "Ports",
    {"port": ("Port", {"custom.minWidth": 320})},
    Column(
        "State",
        f"1 - {gauge('port_up', PORTS)}",
        f.words({0: ("Open", "green"), 1: ("Closed", "red")}) | f.COLORED_TEXT,
    ),
    Column("Opens", gauge("port_opens_total", PORTS), f.COUNT),
    Column("Requests", rate("port_requests_total", PORTS), f.field("reqps", 1)),
    Column("Load", rate("port_busy_seconds_total", PORTS), SHARE),
    Column("Unanswered", share_of_requests('kind="timeout"'), SHARE),
    Column("Damaged", share_of_requests(DAMAGE), SHARE | f.steps("text", (0.02, "red")) | f.COLORED_TEXT),
    Column("Response, p95", response_time(0.95), f.field("s")),
    sort="State",
    about="More than one open means that the port was lost. An empty cabinet slot is 100% unanswered.",
)

ERRORS = [
    graph(
        "Errors by kind, without timeouts",
        PER_SECOND,
        over_time(f"sum by (kind) ({rate('port_errors_total', NOT_TIMEOUTS)})", "{{kind}}"),
        about="A few exceptions are normal while a Tower pack is identified.",
    ),
    graph(
        "Timeouts",
        PER_SECOND,
        over_time(rate("port_errors_total", f'{PORTS}, kind="timeout"'), "{{port}}"),
        about="Kept apart, because an empty cabinet slot counts these all day.",
    ),
]

TIMING = [
    graph(
        "Response time",
        f.field("s", min=0),
        over_time(response_time(0.5), "median {{port}}"),
        over_time(response_time(0.95), "p95 {{port}}"),
        about="From sending a request to the end of its answer.",
        empty="No answers",
    ),
    graph(
        "Line load",
        SHARE,
        over_time(rate("port_busy_seconds_total", PORTS), "{{port}}"),
        about="The share of time that the wire carries bytes.",
    ),
]

MQTT = [
    graph(
        "Outbox size",
        f.field("bytes", min=0),
        over_time(gauge("outbox_size_bytes"), "size"),
        empty=NO_MQTT,
        legend=False,
    ),
    graph(
        "Messages waiting",
        f.COUNT | {"min": 0},
        over_time(gauge("outbox_messages"), "waiting"),
        empty=NO_MQTT,
        legend=False,
    ),
    graph(
        "Messages delivered and lost",
        f.field("mps", min=0),
        over_time(rate("mqtt_published_total"), "delivered"),
        over_time(rate("outbox_dropped_total"), "{{kind}}s lost"),
        over_time(f"sum without (reason) ({rate('mqtt_refused_total')})", "refused"),
        empty=NO_MQTT,
    ),
    graph(
        "Uplink trouble",
        f.COUNT | {"min": 0},
        over_time(gauge("mqtt_state_held"), "live readings held back"),
        over_time(
            f"sum without (reason) (increase({gauge('mqtt_disconnects_total')}[$__rate_interval]))",
            "disconnects",
        ),
        empty=NO_MQTT,
    ),
]

OTHER_OUTPUTS = [
    graph(
        "Modbus TCP",
        f.field("reqps", min=0),
        over_time(rate("modbus_tcp_requests_total"), "requests"),
        over_time(rate("modbus_tcp_exceptions_total"), "exceptions"),
        empty="No Modbus TCP figures",
    ),
    graph(
        "Connections closed by the gateway",
        PER_SECOND,
        over_time(rate("connections_closed_total"), "{{listener}} {{reason}}"),
    ),
    graph(
        "PCS feeds",
        f.field("wps", min=0),
        over_time(rate("feed_writes_total", PORTS), "{{battery}} to {{address}}/{{channel}} sent"),
        over_time(rate("feed_failures_total", PORTS), "{{battery}} to {{address}}/{{channel}} failed"),
        empty="No feeds",
    ),
]

PROCESS = [
    graph(
        "CPU, of one core",
        SHARE,
        over_time(f"rate({process('cpu_seconds_total')}[$__rate_interval])", "CPU"),
        legend=False,
    ),
    graph(
        "Memory",
        f.field("bytes", min=0),
        over_time(process("resident_memory_bytes"), "resident"),
        legend=False,
    ),
]

DASHBOARD = dashboard(
    "gateway",
    "gateway health",
    "One gateway: its lines, its outputs and its process.",
    [gateway_variable(many=False), variable("port", "Port", gauge("port_up"), many=True)],
    [(4, HEADLINE), (7, [PORT_TABLE]), (8, ERRORS), (8, TIMING), (7, MQTT), (7, OTHER_OUTPUTS), (6, PROCESS)],
)
