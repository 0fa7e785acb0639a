//! The example frames of the makers' documents. Three V2.0 answers are misprinted there; these are
//! rebuilt from the tables beside them, and have exactly the printed CRC.

pub const V1_ID: [&str; 2] = [
    "01 03 03 E8 00 0D 04 7F",
    "01 03 1A 4B 41 4D 31 32 33 34 35 36 00 00 00 00 00 00 00 00 00 00 00 00 00 00 00 00 00 6B 2B",
];
/// The document prints no CRC for this answer.
pub const V1_ANALOG: [&str; 2] = [
    "01 03 00 00 00 1D 85 C3",
    "01 03 3A 17 70 00 11 00 5A 06 F6 04 D2 00 00 00 16 00 17 00 18 10 1B 10 02 10 10 10 7E 0F AC 0F C1 0F CC 0F D7 0F E2
     0F ED 0F F8 10 03 10 04 10 0F 10 1A 10 25 10 30 10 3B 10 46 10 51 EF 4D",
];
pub const V2_ID_24: [&str; 2] = [
    "01 03 03 E8 00 0C C5 BF",
    "01 03 18 42 54 31 30 36 30 30 32 30 30 34 54 54 4E 59 32 30 30 32 32 34 30 30 32 46 79",
];
pub const V2_ID_28: [&str; 2] = [
    "01 03 03 E8 00 0E 44 7E",
    "01 03 1C 42 54 31 30 36 30 30 32 30 30 34 4E 59 59 5A 54 54 48 44 32 30 30 32 32 34 30 30 32 7F 2E",
];
pub const V2_ANALOG: [&str; 2] = [
    "01 03 00 00 00 1E C5 C2",
    "01 03 3C 19 FF 00 14 00 5A 06 5E 00 5A 00 00 00 1D 00 1C 00 1D 0C FD 0C FD 0C FA 0C FA 0C FA 0C FB 0C FE 0C FE 0C FE
     0C FD 0C FB 0C FD 0C FD 0C FB 0C FB 0D 01 0D 03 0D 04 0D 03 0D 03 00 1D 8A 50",
];
pub const COILS: [&str; 2] = [
    "01 01 00 00 00 34 3D DD",
    "01 01 07 12 08 49 80 10 04 09 69 F0",
];
pub const EXCEPTIONS: [&str; 3] = ["01 81 02 C1 91", "01 83 02 C0 F1", "01 85 03 02 91"];

/// Section 3.3 of both Tower documents, with a device at address 2.
pub const FUNCTIONS: [[&str; 2]; 7] = [
    ["02 01 00 04 00 05 BD FB", "02 01 01 06 D1 CE"],
    [
        "02 03 00 02 00 04 E5 FA",
        "02 03 08 FC 7C 07 D0 FF F6 03 20 39 2E",
    ],
    ["02 05 00 01 FF 00 DD C9", "02 05 00 01 FF 00 DD C9"],
    ["02 05 00 01 00 00 9C 39", "02 05 00 01 00 00 9C 39"],
    ["02 06 00 04 FE D4 88 07", "02 06 00 04 FE D4 88 07"],
    ["02 0F 00 01 00 03 01 05 32 81", "02 0F 00 01 00 03 44 39"],
    [
        "02 10 00 02 00 03 06 01 90 FE 0C 02 BC 72 7F",
        "02 10 00 02 00 03 21 FB",
    ],
];

// The other two documents print their frames without a CRC.
pub const OMARA_VOLTAGES: [&str; 2] = ["01 03 01 00 00 40", "01 03 01 41 00 40"];
pub const OMARA_WRONG_ADDRESS: [&str; 2] = ["05 03 00 01 00 01", "01 83 04"];
pub const PCS_STATUS: [&str; 2] = ["01 06 00 00 BB BB", "01 10 00 00 00 01 02 BB BB"];

pub fn hex(text: &str) -> Vec<u8> {
    text.split_whitespace()
        .map(|byte| u8::from_str_radix(byte, 16).unwrap())
        .collect()
}
