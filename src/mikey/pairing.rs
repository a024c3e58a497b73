//! The Tate-Lichtenbaum pairing, and the group that its values are in (RFC 6508 sections 2.1 and 3.2).

use crypto_bigint::{Choice, CtAssign};

use super::curve::{Element, Field, ORDER, Point, triple};

/// `real + i·imaginary`, where any multiple by a field element is the same value. It is written as
/// `imaginary / real`.
#[derive(Clone, Copy)]
pub struct Value {
    real: Field,
    imaginary: Field,
}

impl Value {
    fn square(&self) -> Self {
        let Self { real, imaginary } = self;
        Self { real: real.add(imaginary).mul(&real.sub(imaginary)), imaginary: real.mul(imaginary).double() }
    }
}

impl Element for Value {
    type Affine = Field;

    const IDENTITY: Self = Self { real: Field::ONE, imaginary: Field::ZERO };

    fn combine(&self, other: &Self) -> Self {
        let (reals, imaginaries) = (self.real.mul(&other.real), self.imaginary.mul(&other.imaginary));
        let all = self.real.add(&self.imaginary).mul(&other.real.add(&other.imaginary));
        Self { real: reals.sub(&imaginaries), imaginary: all.sub(&reals).sub(&imaginaries) }
    }

    fn combine_with(&self, other: &Field) -> Self {
        Self {
            real: self.real.sub(&self.imaginary.mul(other)),
            imaginary: self.imaginary.add(&self.real.mul(other)),
        }
    }

    fn denominator(&self) -> Field {
        self.real
    }

    fn scaled(&self, inverse: &Field) -> Field {
        self.imaginary.mul(inverse)
    }

    fn assign(target: &mut Field, source: &Field, choice: Choice) {
        target.ct_assign(source, choice);
    }

    fn invert(value: &mut Field, choice: Choice) {
        value.ct_assign(&value.neg(), choice);
    }
}

/// Miller's loop walks the multiples of `walked`, and evaluates each line at `at`. Only the bits of
/// the order steer it.
pub fn pair(walked: &Point, at: &Point) -> Option<Field> {
    let (mut multiple, mut value) = (Jacobian { x: walked.x, y: walked.y, z: Field::ONE }, Value::IDENTITY);
    for bit in (0..ORDER.bit_width() - 1).rev() {
        value = value.square().combine(&multiple.double(at));
        // The last line is vertical, and so would only scale the value.
        if bit > 0 && ORDER.bit_vartime(bit) {
            value = value.combine(&multiple.add(walked, at));
        }
    }
    value.square().square().to_affine()
}

/// A point as x/z² and y/z³. Each step gives its line, scaled so that it needs no division.
struct Jacobian {
    x: Field,
    y: Field,
    z: Field,
}

impl Jacobian {
    fn double(&mut self, at: &Point) -> Value {
        let (zz, twice_yy) = (self.z.square(), self.y.square().double());
        let (slope, scaled_x) =
            (triple(&self.x.sub(&zz).mul(&self.x.add(&zz))), self.x.mul(&twice_yy).double());
        let real = slope.mul(&at.x.mul(&zz).add(&self.x)).sub(&twice_yy);
        self.z = self.y.mul(&self.z).double();
        self.x = slope.square().sub(&scaled_x.double());
        self.y = slope.mul(&scaled_x.sub(&self.x)).sub(&twice_yy.square().double());
        Value { real, imaginary: at.y.mul(&self.z).mul(&zz) }
    }

    fn add(&mut self, other: &Point, at: &Point) -> Value {
        let zz = self.z.square();
        let (run, rise) = (other.x.mul(&zz).sub(&self.x), other.y.mul(&zz).mul(&self.z).sub(&self.y));
        let squared = run.square();
        let (cubed, scaled_x) = (squared.mul(&run), squared.mul(&self.x));
        self.z = self.z.mul(&run);
        self.x = rise.square().sub(&cubed).sub(&scaled_x.double());
        self.y = rise.mul(&scaled_x.sub(&self.x)).sub(&self.y.mul(&cubed));
        Value { real: rise.mul(&at.x.add(&other.x)).sub(&other.y.mul(&self.z)), imaginary: at.y.mul(&self.z) }
    }
}
