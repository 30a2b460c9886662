//! A Reed-Solomon code over GF(256), with a Cauchy matrix (Blömer et al., 1995). Any n of a block's
//! parity symbols rebuild any n of its packets. A short symbol counts as padded with zeros.

/// The most packets and parity symbols in a block. Together they are no more than the field has
/// elements.
pub(super) const MAX_PACKETS: usize = 224;
pub(crate) const MAX_PARITIES: usize = 32;

/// The low byte of the field's polynomial, x^8 + x^4 + x^3 + x^2 + 1.
const POLYNOMIAL: u8 = 0x1d;

const fn times_x(element: u8) -> u8 {
    element << 1 ^ (POLYNOMIAL * (element >> 7))
}

/// The powers of x, twice over, and the logarithm of each element but zero.
const TABLES: ([u8; 510], [u8; 256]) = {
    let (mut powers, mut logarithms, mut element, mut exponent) = ([0; 510], [0; 256], 1, 0);
    while exponent < 255 {
        (powers[exponent], powers[exponent + 255]) = (element, element);
        logarithms[element as usize] = exponent as u8;
        (element, exponent) = (times_x(element), exponent + 1);
    }
    (powers, logarithms)
};

fn power(exponent: usize) -> u8 {
    TABLES.0[exponent]
}

fn logarithm(element: u8) -> usize {
    TABLES.1[usize::from(element)].into()
}

pub(super) fn multiply(a: u8, b: u8) -> u8 {
    if a == 0 || b == 0 { 0 } else { power(logarithm(a) + logarithm(b)) }
}

fn reciprocal(element: u8) -> u8 {
    power(255 - logarithm(element))
}

/// The factor of a block's `packet` in its parity symbol `index`. Both count from zero.
pub(super) fn coefficient(index: u8, packet: u8) -> u8 {
    reciprocal(!index ^ packet)
}

/// Adds `factor` times `symbol` to `sum`. It goes bit by bit, which the compiler can vectorise.
pub(super) fn add_multiple(sum: &mut [u8], factor: u8, symbol: &[u8]) {
    let multiples: [u8; 8] = std::array::from_fn(|bit| multiply(factor, 1 << bit));
    for (sum, byte) in sum.iter_mut().zip(symbol) {
        for (bit, multiple) in multiples.iter().enumerate() {
            *sum ^= if byte & 1 << bit != 0 { *multiple } else { 0 };
        }
    }
}

/// For each of the `missing` packets, the factors with which the parity symbols `indices` add up to
/// it, once the other packets are taken out of them. The two lists are equally long.
pub(super) fn solve(indices: &[u8], missing: &[u8]) -> [[u8; MAX_PARITIES]; MAX_PARITIES] {
    // Gauss-Jordan elimination. Every square part of a Cauchy matrix can be inverted, so no pivot
    // is zero.
    let mut rows = [[0; 2 * MAX_PARITIES]; MAX_PARITIES];
    for (at, (row, &index)) in rows.iter_mut().zip(indices).enumerate() {
        row.iter_mut().zip(missing).for_each(|(cell, &packet)| *cell = coefficient(index, packet));
        row[MAX_PARITIES + at] = 1;
    }
    for pivot in 0..missing.len() {
        let scale = reciprocal(rows[pivot][pivot]);
        let unit = rows[pivot].map(|cell| multiply(cell, scale));
        for row in &mut rows[..missing.len()] {
            let factor = row[pivot];
            add_multiple(row, factor, &unit);
        }
        rows[pivot] = unit;
    }
    rows.map(|row| std::array::from_fn(|column| row[MAX_PARITIES + column]))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_field_is_that_of_rfc_6330() {
        // The start of its table OCT_EXP, in section 5.7.3.
        let powers = [1, 2, 4, 8, 16, 32, 64, 128, 29, 58, 116, 232, 205, 135, 19, 38, 76, 152];
        assert_eq!(TABLES.0[..powers.len()], powers);
        for factor in 1..=255 {
            let (elements, mut products) = (Vec::from_iter(0..=255), [0; 256]);
            add_multiple(&mut products, factor, &elements);
            assert!((0..=255).all(|at| products[usize::from(at)] == multiply(at, factor)));
            assert_eq!(multiply(factor, reciprocal(factor)), 1);
        }
    }
}
