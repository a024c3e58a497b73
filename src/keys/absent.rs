//! What stands in a configuration for group keys, in a build without them.

#[derive(Debug)]
pub enum KeySettings {}

#[derive(Debug, Default)]
pub struct PartnerKeys;
