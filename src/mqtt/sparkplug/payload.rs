//! The part of Sparkplug B's protobuf schema that this node uses. The tags are the specification's.

#[derive(Clone, PartialEq, prost::Message)]
pub struct Payload {
    /// Like every time here, it is in milliseconds since 1970.
    #[prost(uint64, optional, tag = "1")]
    pub timestamp: Option<u64>,
    #[prost(message, repeated, tag = "2")]
    pub metrics: Vec<Metric>,
    #[prost(uint64, optional, tag = "3")]
    pub seq: Option<u64>,
}

#[derive(Clone, PartialEq, prost::Message)]
pub struct Metric {
    #[prost(string, optional, tag = "1")]
    pub name: Option<String>,
    #[prost(uint64, optional, tag = "2")]
    pub alias: Option<u64>,
    #[prost(uint64, optional, tag = "3")]
    pub timestamp: Option<u64>,
    #[prost(uint32, optional, tag = "4")]
    pub datatype: Option<u32>,
    #[prost(bool, optional, tag = "5")]
    pub is_historical: Option<bool>,
    #[prost(bool, optional, tag = "7")]
    pub is_null: Option<bool>,
    #[prost(message, optional, tag = "9")]
    pub properties: Option<Properties>,
    #[prost(oneof = "Datum", tags = "10, 11, 12, 13, 14, 15")]
    pub value: Option<Datum>,
}

#[derive(Clone, PartialEq, prost::Oneof)]
pub enum Datum {
    #[prost(uint32, tag = "10")]
    Int(u32),
    #[prost(uint64, tag = "11")]
    Long(u64),
    #[prost(float, tag = "12")]
    Float(f32),
    #[prost(double, tag = "13")]
    Double(f64),
    #[prost(bool, tag = "14")]
    Boolean(bool),
    #[prost(string, tag = "15")]
    Text(String),
}

#[derive(Clone, PartialEq, prost::Message)]
pub struct Properties {
    #[prost(string, repeated, tag = "1")]
    pub keys: Vec<String>,
    #[prost(message, repeated, tag = "2")]
    pub values: Vec<Property>,
}

#[derive(Clone, PartialEq, prost::Message)]
pub struct Property {
    #[prost(uint32, optional, tag = "1")]
    pub datatype: Option<u32>,
    #[prost(string, optional, tag = "8")]
    pub text: Option<String>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum DataType {
    Int32 = 3,
    Int64 = 4,
    Float = 9,
    Double = 10,
    Boolean = 11,
    String = 12,
}

impl Metric {
    /// A value that is `None` is null.
    pub fn new(timestamp: u64, value: Option<Datum>) -> Self {
        Self {
            timestamp: Some(timestamp),
            is_null: value.is_none().then_some(true),
            value,
            ..Self::default()
        }
    }

    /// Adds what a birth says of a metric. Hosts know the unit by the key `engUnit`.
    pub fn named(self, name: &str, datatype: DataType, unit: &str) -> Self {
        let properties = (!unit.is_empty()).then(|| Properties {
            keys: vec!["engUnit".to_owned()],
            values: vec![Property {
                datatype: Some(DataType::String as u32),
                text: Some(unit.to_owned()),
            }],
        });
        Self {
            name: Some(name.to_owned()),
            datatype: Some(datatype as u32),
            properties,
            ..self
        }
    }
}
