//! Rate controllers: arithmetic on feedback, with no packets and no clock. Uses only `units`.

pub(crate) mod lgcc;
