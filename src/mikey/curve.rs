//! The curve y² = x³ − 3x of SAKKE's parameter set 1 (RFC 6509 appendix A).

use crypto_bigint::modular::{ConstMontyForm, ConstMontyParams};
use crypto_bigint::{Choice, CtAssign, CtEq, CtLt, U1024, const_monty_params};
use zeroize::{Zeroize, Zeroizing};

const_monty_params!(
    Prime,
    U1024,
    "997ABB1F0A563FDA65C61198DAD0657A416C0CE19CB48261BE9AE358B3E01A2EF40AAB27E2FC0F1B228730D531A59CB0\
     E791B39FF7C88A19356D27F4A666A6D0E26C6487326B4CD4512AC5CD65681CE1B6AFF4A831852A82A7CF3C521C3C09AA\
     9F94D6AF56971F1FFCE3E82389857DB080C5DF10AC7ACE87666D807AFEA85FEB"
);
const_monty_params!(
    Order,
    U1024,
    "265EAEC7C2958FF69971846636B4195E905B0338672D20986FA6B8D62CF8068BBD02AAC9F8BF03C6C8A1CC354C69672C\
     39E46CE7FDF222864D5B49FD2999A9B4389B1921CC9AD335144AB173595A07386DABFD2A0C614AA0A9F3CF14870F026A\
     A7E535ABD5A5C7C7FF38FA08E2615F6C203177C42B1EB3A1D99B601EBFAA17FB"
);

pub type Field = ConstMontyForm<Prime, { U1024::LIMBS }>;
pub type Scalar = ConstMontyForm<Order, { U1024::LIMBS }>;

pub const ORDER: U1024 = Order::PARAMS.modulus().get_copy();
pub const GENERATOR: Point = Point {
    x: Field::new(&U1024::from_be_hex(
        "53FC09EE332C29AD0A7990053ED9B52A2B1A2FD60AEC69C698B2F204B6FF7CBFB5EDB6C0F6CE2308AB10DB9030B09E10\
     43D5F22CDB9DFA55718BD9E7406CE8909760AF765DD5BCCB337C86548B72F2E1A702C3397A60DE74A7C1514DBA66910D\
     D5CFB4CC80728D87EE9163A5B63F73EC80EC46C4967E0979880DC8ABEAE63895",
    )),
    y: Field::new(&U1024::from_be_hex(
        "0A8249063F6009F1F9F1F0533634A135D3E82016029906963D778D821E141178F5EA69F4654EC2B9E7F7F5E5F0DE55F6\
     6B598CCF9A140B2E416CFF0CA9E032B970DAE117AD547C6CCAD696B5B7652FE0AC6F1E80164AA989492D979FC5A4D5F2\
     13515AD7E9CB99A980BDAD5AD5BB4636ADB9B5706A67DCDE75573FD71BEF16D7",
    )),
};
/// The pairing of the generator with itself.
pub const G: Field = Field::new(&U1024::from_be_hex(
    "66FC2A432B6EA392148F15867D623068C6A87BD1FB94C41E27FABE658E015A87371E94744C96FEDA449AE9563F8BC446\
     CBFDA85D5D00EF577072DA8F541721BEEE0FAED1828EAB90B99DFB0138C7843355DF0460B4A9FD74B4F1A32BCAFA1FFA\
     D682C033A7942BCCE3720F20B9B7B0403C8CAE87B7A0042ACDE0FAB36461EA46",
));

pub const FIELD_BYTES: usize = 128;
pub const POINT_BYTES: usize = 1 + 2 * FIELD_BYTES;

/// A member of a group of the curve's order, as a fraction, so that only the last step divides.
pub trait Element: Copy {
    /// The same with a denominator of one.
    type Affine: Copy;

    const IDENTITY: Self;

    fn combine(&self, other: &Self) -> Self;
    fn combine_with(&self, other: &Self::Affine) -> Self;
    fn denominator(&self) -> Field;
    /// Its affine form, given the `inverse` of its denominator.
    fn scaled(&self, inverse: &Field) -> Self::Affine;
    fn assign(target: &mut Self::Affine, source: &Self::Affine, choice: Choice);
    fn invert(element: &mut Self::Affine, choice: Choice);

    /// `None` if it has no affine form.
    fn to_affine(&self) -> Option<Self::Affine> {
        Some(self.scaled(&self.denominator().invert().into_option()?))
    }
}

/// A point of the curve other than the identity.
#[derive(Clone, Copy)]
pub struct Point {
    pub x: Field,
    pub y: Field,
}

/// Any point, as x/z and y/z.
#[derive(Clone, Copy)]
pub struct Projective {
    x: Field,
    y: Field,
    z: Field,
}

pub fn triple(value: &Field) -> Field {
    value.double().add(value)
}

pub fn to_bytes(value: &Field) -> Zeroizing<[u8; FIELD_BYTES]> {
    Zeroizing::new(value.retrieve().to_be_bytes().into())
}

/// A big-endian number of at most 128 octets, modulo the order.
pub fn scalar(bytes: &[u8]) -> Option<Scalar> {
    let mut padded = Zeroizing::new([0; FIELD_BYTES]);
    padded.get_mut(FIELD_BYTES.checked_sub(bytes.len())?..)?.copy_from_slice(bytes);
    Some(Scalar::new(&U1024::from_be_slice(&*padded)))
}

impl Point {
    /// An uncompressed point, if it is on the curve.
    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let ([x, y], []) = bytes.strip_prefix(&[4])?.as_chunks::<FIELD_BYTES>() else { return None };
        let (x, y, prime) =
            (U1024::from_be_slice(x), U1024::from_be_slice(y), Prime::PARAMS.modulus().get_copy());
        let point = Self { x: Field::new(&x), y: Field::new(&y) };
        let is_on_curve = point.y.square().ct_eq(&point.x.square().mul(&point.x).sub(&triple(&point.x)));
        (x.ct_lt(&prime) & y.ct_lt(&prime) & is_on_curve).to_bool().then_some(point)
    }

    pub fn to_bytes(self) -> Zeroizing<[u8; POINT_BYTES]> {
        let mut bytes = Zeroizing::new([4; POINT_BYTES]);
        let (_, coordinates) = bytes.as_rchunks_mut();
        coordinates.iter_mut().zip([&self.x, &self.y]).for_each(|(place, value)| *place = *to_bytes(value));
        bytes
    }

    /// Whether it is in the subgroup of prime order, which is a quarter of the curve.
    pub fn is_in_subgroup(&self) -> bool {
        let mut sum = Projective::IDENTITY;
        for bit in (0..ORDER.bit_width()).rev() {
            sum = sum.combine(&sum);
            if ORDER.bit_vartime(bit) {
                sum = sum.combine_with(self);
            }
        }
        // Outside the subgroup the formulas can fail, and then give three zeros.
        (sum.z.ct_eq(&Field::ZERO) & !sum.y.ct_eq(&Field::ZERO)).to_bool()
    }
}

impl Zeroize for Point {
    fn zeroize(&mut self) {
        self.x.zeroize();
        self.y.zeroize();
    }
}

impl Projective {
    /// The complete addition law of Renes, Costello and Batina for a = −3 and b = 0, from the six
    /// sums of products that it takes. Within the subgroup it has no special case.
    fn sum([xx, yy, zz]: [Field; 3], [xy, yz, xz]: [Field; 3]) -> Self {
        let (minus, plus) = (yy.sub(&triple(&xz)), yy.add(&triple(&xz)));
        let (u, v) = (triple(&xx.add(&triple(&zz))), triple(&xx.sub(&zz)));
        Self {
            x: xy.mul(&plus).add(&yz.mul(&u)),
            y: plus.mul(&minus).sub(&u.mul(&v)),
            z: yz.mul(&minus).add(&xy.mul(&v)),
        }
    }
}

/// a₁b₂ + a₂b₁, given a₁a₂ and b₁b₂.
fn cross(first: (&Field, &Field), second: (&Field, &Field), aa: &Field, bb: &Field) -> Field {
    first.0.add(first.1).mul(&second.0.add(second.1)).sub(aa).sub(bb)
}

impl Element for Projective {
    type Affine = Point;

    const IDENTITY: Self = Self { x: Field::ZERO, y: Field::ONE, z: Field::ZERO };

    fn combine(&self, other: &Self) -> Self {
        let (xx, yy, zz) = (self.x.mul(&other.x), self.y.mul(&other.y), self.z.mul(&other.z));
        let xy = cross((&self.x, &self.y), (&other.x, &other.y), &xx, &yy);
        let yz = cross((&self.y, &self.z), (&other.y, &other.z), &yy, &zz);
        let xz = cross((&self.x, &self.z), (&other.x, &other.z), &xx, &zz);
        Self::sum([xx, yy, zz], [xy, yz, xz])
    }

    fn combine_with(&self, other: &Point) -> Self {
        let (xx, yy) = (self.x.mul(&other.x), self.y.mul(&other.y));
        let xy = cross((&self.x, &self.y), (&other.x, &other.y), &xx, &yy);
        Self::sum(
            [xx, yy, self.z],
            [xy, other.y.mul(&self.z).add(&self.y), other.x.mul(&self.z).add(&self.x)],
        )
    }

    fn denominator(&self) -> Field {
        self.z
    }

    fn scaled(&self, inverse: &Field) -> Point {
        Point { x: self.x.mul(inverse), y: self.y.mul(inverse) }
    }

    fn assign(target: &mut Point, source: &Point, choice: Choice) {
        target.x.ct_assign(&source.x, choice);
        target.y.ct_assign(&source.y, choice);
    }

    fn invert(point: &mut Point, choice: Choice) {
        point.y.ct_assign(&point.y.neg(), choice);
    }
}
