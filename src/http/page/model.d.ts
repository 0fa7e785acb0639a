// The gateway makes model.js from its own tables. See page.rs.

export const MODEL: {
  quantities: { key: string; title: string; unit: string }[];
  totals: { key: string; title: string; unit: string }[];
  alarmTitles: Record<string, string>;
  cellNouns: Record<string, string>;
};
