// Grafana's published types, under the names that test_dashboards.py asks for as JSON Schema.
// A dashboard's own type leaves the options of each kind of panel open, so those are listed too.
import type { Dataquery } from "./node_modules/@grafana/grafana-foundation-sdk/dist/prometheus/types.gen";
import type * as bars from "./node_modules/@grafana/schema/dist/types/raw/composable/barchart/panelcfg/x/types.gen";
import type * as stat from "./node_modules/@grafana/schema/dist/types/raw/composable/stat/panelcfg/x/types.gen";
import type * as states from "./node_modules/@grafana/schema/dist/types/raw/composable/statetimeline/panelcfg/x/types.gen";
import type * as table from "./node_modules/@grafana/schema/dist/types/raw/composable/table/panelcfg/x/types.gen";
import type * as graph from "./node_modules/@grafana/schema/dist/types/raw/composable/timeseries/panelcfg/x/types.gen";
import type * as raw from "./node_modules/@grafana/schema/dist/types/raw/dashboard/x/types.gen";

export interface Published {
  dashboard: raw.Dashboard;
  field: raw.FieldConfig;
  target: Dataquery;
  "barchart options": bars.Options;
  "barchart custom": bars.FieldConfig;
  "stat options": stat.Options;
  "state-timeline options": states.Options;
  "state-timeline custom": states.FieldConfig;
  "table options": table.Options;
  "table custom": table.FieldConfig;
  "timeseries options": graph.Options;
  "timeseries custom": graph.FieldConfig;
}
