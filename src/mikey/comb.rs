//! Multiples of a fixed base from a table, in time and memory accesses that do not depend on the scalar.
//!
//! An odd scalar is a sum of odd digits, positive or negative, one for each window of its bits. So
//! a window needs no entry for zero and none for negative digits, and every window adds one entry.

use crypto_bigint::{Choice, CtEq, CtSelect};
use zeroize::Zeroizing;

use super::curve::{Element, Field, ORDER, Scalar};

const WINDOW: u32 = 6;
const WINDOWS: u32 = ORDER.bit_width().div_ceil(WINDOW);
const ENTRIES: usize = 1 << (WINDOW - 1);

/// For each window, the base times its place value times 1, 3, 5 and so on.
pub struct Comb<E: Element>(Vec<E::Affine>);

impl<E: Element> Comb<E> {
    /// The base must have the curve's order.
    pub fn new(base: &E::Affine) -> Self {
        let (mut place, mut entries) = (E::IDENTITY.combine_with(base), Vec::new());
        for _ in 0..WINDOWS {
            let twice = place.combine(&place);
            entries.extend(
                std::iter::successors(Some(place), |entry| Some(entry.combine(&twice))).take(ENTRIES),
            );
            place = entries.last().map_or(place, |last| last.combine(&place));
        }
        // One inversion serves all, by way of the running products of the denominators.
        let (mut product, mut products) = (Field::ONE, Vec::with_capacity(entries.len()));
        for entry in &entries {
            products.push(product);
            product = product.mul(&entry.denominator());
        }
        let mut inverse = product.invert().unwrap_or(Field::ZERO);
        let mut table = Vec::with_capacity(entries.len());
        for (entry, before) in entries.iter().zip(products).rev() {
            table.push(entry.scaled(&inverse.mul(&before)));
            inverse = inverse.mul(&entry.denominator());
        }
        table.reverse();
        Self(table)
    }

    /// `sum` combined with the base, `scalar` times over.
    pub fn add_multiple(&self, mut sum: E, scalar: &Scalar) -> E {
        // For an even scalar we take the order minus it, which is odd, and invert each entry.
        let value = Zeroizing::new(scalar.retrieve());
        let is_even = !value.is_odd();
        let odd = Zeroizing::new(value.ct_select(&ORDER.wrapping_sub(&value), is_even));
        // Each bit but the lowest stands for +1 or −1 one place further down, and the top place has +1.
        let bit = |place: u32| if place + 1 == WINDOWS * WINDOW { 1 } else { odd.bit(place + 1).to_u8() };
        for (window, entries) in (0..).zip(self.0.as_chunks::<ENTRIES>().0) {
            let is_negative = bit(window * WINDOW + WINDOW - 1) ^ 1;
            let index = (0..WINDOW - 1)
                .fold(0, |index, place| index | (bit(window * WINDOW + place) ^ is_negative) << place);
            let mut entry = entries[0];
            for (position, candidate) in (0_u8..).zip(entries) {
                E::assign(&mut entry, candidate, position.ct_eq(&index));
            }
            E::invert(&mut entry, Choice::from_u8_lsb(is_negative) ^ is_even);
            sum = sum.combine_with(&entry);
        }
        sum
    }
}
