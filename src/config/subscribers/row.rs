//! What one row of ShapedDevices.csv says of its device and its circuit.

use std::net::IpAddr;

use ipnet::IpNet;

use super::{
    DEFAULT_MINIMUM, LOWEST_RATE, NAME_LIMIT, check_limit, key_of, rate_of_mbps,
    sheet::{Column, Row},
};
use crate::{
    base::units::Rate,
    config::trace::cells,
    dataplane::subscribers::{Directions, Plan},
};

impl Row<'_> {
    /// The circuit's ID, if the row has one.
    pub fn circuit_id(&self) -> Result<Option<String>, String> {
        let id = self.cell(Column::CircuitId);
        let is_rounded = id.to_uppercase().contains("E+") && cells::number(&id, None).is_ok();
        if is_rounded || id.starts_with('#') {
            return Err(format!(
                "a spreadsheet has replaced the `Circuit ID` by `{id}`; format that column as text"
            ));
        } else if id.chars().count() > NAME_LIMIT {
            return Err(format!("a `Circuit ID` has at most {NAME_LIMIT} characters"));
        }
        Ok(Some(id).filter(|id| !id.is_empty()))
    }

    /// What the row calls its parent: the name, or else the ID. It is empty if the row has neither.
    pub fn parent(&self) -> String {
        let name = self.cell(Column::Parent);
        if name.is_empty() { self.cell(Column::ParentId) } else { name }
    }

    pub fn prefixes(&self) -> Result<Vec<IpNet>, String> {
        let mut prefixes = Vec::new();
        for column in [Column::Ipv4, Column::Ipv6] {
            let cell = self.cell(column).replace(" /", "/").replace("/ ", "/");
            // Some integrations write a list as Python prints it.
            let items = cell.split([',', ';', ' ', '[', ']', '\'']).filter(|item| !item.is_empty());
            for item in items {
                let prefix = item.parse().or_else(|_| item.parse::<IpAddr>().map(IpNet::from));
                let prefix =
                    prefix.ok().filter(|it| it.addr().is_ipv4() == (column == Column::Ipv4));
                prefixes.push(prefix.map(|prefix| prefix.trunc()).ok_or_else(|| {
                    format!("`{item}` is not an {} address or prefix", column.heading())
                })?);
            }
        }
        Ok(prefixes)
    }

    /// The circuit's rates; `None` if the row has none at all.
    pub fn plans(&self) -> Result<Option<Directions<Plan>>, String> {
        let download = [self.rate(Column::DownloadMin)?, self.rate(Column::DownloadMax)?];
        let upload = [self.rate(Column::UploadMin)?, self.rate(Column::UploadMax)?];
        if download == [None; 2] && upload == [None; 2] {
            return Ok(None);
        }
        Ok(Some(Directions {
            download: plan(download, Column::DownloadMax)?,
            upload: plan(upload, Column::UploadMax)?,
        }))
    }

    fn rate(&self, column: Column) -> Result<Option<Rate>, String> {
        let cell = self.cell(column);
        // A spreadsheet puts an apostrophe before a number that it keeps as text.
        let number = cell.trim_start_matches('\'');
        let is_unit = |unit: &&str| unit.trim() == "Mbps" || key_of(unit) == "mbits";
        let unit = number.find('M').map(|at| &number[at..]).filter(is_unit).unwrap_or_default();
        let number = number[..number.len() - unit.len()].trim_end();
        let rate = (!cell.is_empty()).then(|| self.number(number).and_then(rate_of_mbps));
        rate.transpose().map_err(|cause| format!("`{}`: {cause}", column.heading()))
    }
}

/// `column` is that of the maximum.
fn plan([min, max]: [Option<Rate>; 2], column: Column) -> Result<Plan, String> {
    let heading = column.heading();
    let max = max.ok_or_else(|| format!("`{heading}` is empty"))?;
    let max = check_limit(max).map_err(|cause| format!("`{heading}`: {cause}"))?;
    match min.filter(|&min| min != Rate::ZERO) {
        Some(min) if min > max => Err(format!("`{heading}` is {max}, below the minimum of {min}")),
        min => Ok(Plan { min: min.unwrap_or(DEFAULT_MINIMUM).clamp(LOWEST_RATE, max), max }),
    }
}
