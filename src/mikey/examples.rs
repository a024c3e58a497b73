//! The examples of RFC 6507 and RFC 6508, each from appendix A, and what must fail beside them.

use super::comb::Comb;
use super::curve::{self, Element, Field, GENERATOR, Point, Projective, Scalar};
use super::{Error, eccsi, sakke};

const ID: &[u8] = b"2011-02\0tel:+447700900123\0";

const Z: &str = "045958EF1B1679BF099B3A030DF255AA6A23C1D8F143D4D23F753E69BD27A832F38CB4AD53DDEF4260B0FE8BB45C4C1F\
     F510EFFE300367A37B61F701D914AEF09724825FA0707D61A6DFF4FBD7273566CDDE352A0B04B7C16A78309BE640697D\
     E747613A5FC195E8B9F328852A579DB8F99B1D0034479EA9C5595F47C4B2F54FF21508D37514DCF7A8E143A6058C09A6\
     BF2C9858CA37C258065AE6BF7532BC8B5B63383866E0753C5AC0E72709F8445F2E6178E065857E0EDA10F68206B63505\
     ED87E534FB2831FF957FB7DC619DAE61301EEACC2FDA3680EA4999258A833CEA8FC67C6D19487FB449059F26CC8AAB65\
     5AB58B7CC796E24E9A394095754F5F8BAE";
const RSK: &str = "0493AF67E5007BA6E6A80DA793DA300FA4B52D0A74E25E6E7B2B3D6EE9D18A9B5C5023597BD82D8062D34019563BA1D2\
     5C0DC56B7B979D74AA50F29FBF11CC2C93F5DFCA615E609279F6175CEADB00B58C6BEE1E7A2A47C4F0C456F05259A6FA\
     94A634A40DAE1DF593D4FECF688D5FC678BE7EFC6DF3D6835325B83B2C6E69036B155F0A27241094B04BFB0BDFAC6C67\
     0A65C325D39A069F03659D44CA27D3BE8DF311172B554160181CBE94A2A783320CED590BC42644702CF371271E496BF2\
     0F588B78A1BC01ECBB6559934BDD2FB65D2884318A33D1A42ADF5E33CC5800280B28356497F87135BAB9612A17260424\
     409AC15FEE996B744C332151235DECB0F5";
const ENCAPSULATED: &str = "0444E8AD44AB8592A6A5A3DDCA5CF896C718043606A01D650DEF37A01F37C228C332FC317354E2C274D4DAF8AD001054\
     C76CE57971C6F4486D5723043261C506EBF5BE438F53DE04F067C776E0DD3B71A6290133283725A532F21AF145126DC1\
     D777ECC27BE50835BD28098B8A73D9F801D893793A41FF5C49B87E79F2BE4D56CE557E134AD85BB1D4B9CE4F8BE4B08A\
     12BABF55B1D6F1D7A638019EA28E15AB1C9F76375FDD1210D4F4351B9A009486B7F3ED46C965DED2D80DADE4F38C6721\
     D52C3AD103A10EBD2959248B4EF006836BF097448E6107C9EDEE9FB704823DF199F832C905AE45F8A247A072D8EF729E\
     ABC5E27574B07739B34BE74A532F747B8689E0BC661AA1E91638E6ACC84E496507";
const KPAK: &str = "0450D4670BDE75244F28D2838A0D25558A7A72686D4522D4C8273FB6442AEBFA93DBDD37551AFD263B5DFD617F3960C6\
     5A8C298850FF99F20366DCE7D4367217F4";
const SIGNATURE: &str = "269D4C8FDEB66A74E4EF8C0D5DCC597DDFE6029C2AFFC4936008CD2CC1045D81E09B528D0EF8D6DF1AA3ECBF80110CFC\
     EC9FC68252CEBB679F4134846940CCFD04758A142779BE89E829E71984CB40EF758CC4AD775FC5B9A3E1C8ED52F6FA36\
     D9A79D247692F4EDA3A6BDAB77D6AA6474A464AE4934663C5265BA7018BA091F79";

fn bytes(hex: &str) -> Vec<u8> {
    base16ct::mixed::decode_vec(hex).unwrap()
}

#[test]
fn sakke_gives_the_values_of_rfc_6508() {
    let master = sakke::MasterKey::from_bytes(&bytes("AFF429D35F84B110D094803B3595A6E2998BC99F")).unwrap();
    let (kms, receiver) = (sakke::PublicKey::from_bytes(&bytes(Z)).unwrap(), master.issue(ID).unwrap());
    assert_eq!(master.public().unwrap().to_bytes()[..], bytes(Z));
    assert_eq!(receiver.to_bytes()[..], bytes(RSK));
    assert!(receiver.is_valid(&kms, ID) && !receiver.is_valid(&kms, b"another"));

    let key = <[u8; 16]>::try_from(bytes("123456789ABCDEF0123456789ABCDEF0")).unwrap().into();
    let mut encapsulated = kms.encapsulate(&key, ID).unwrap().to_bytes();
    assert_eq!(encapsulated, bytes(ENCAPSULATED));
    let open = |data: &[u8], id| receiver.decapsulate(&sakke::Encapsulated::from_bytes(data)?, &kms, id);
    assert_eq!(open(&encapsulated, ID), Ok(key));
    assert_eq!(open(&encapsulated, b"another"), Err(Error::Unopenable));
    encapsulated[270] ^= 1;
    assert_eq!(open(&encapsulated, ID), Err(Error::Unopenable));
    encapsulated[9] ^= 1;
    assert!(matches!(open(&encapsulated, ID), Err(Error::Invalid(_))));
}

#[test]
fn a_point_outside_the_subgroup_is_no_key_and_opens_nothing() {
    let of_order_two = Point { x: Field::ZERO, y: Field::ZERO };
    let shifted =
        Point { x: GENERATOR.x.invert().unwrap().mul(&curve::triple(&Field::ONE)).neg(), y: Field::ZERO };
    // The sum of the generator and that point is (-3/x, 3y/x²).
    let shifted =
        Point { y: shifted.x.neg().mul(&GENERATOR.y).mul(&GENERATOR.x.invert().unwrap()), ..shifted };
    let (kms, receiver) = (
        sakke::PublicKey::from_bytes(&bytes(Z)).unwrap(),
        sakke::ReceiverKey::from_bytes(&bytes(RSK)).unwrap(),
    );
    for point in [of_order_two, shifted] {
        assert!(sakke::PublicKey::from_bytes(&*point.to_bytes()).is_err());
        let data = sakke::Encapsulated::from_bytes(&[&point.to_bytes()[..], &[0; 16]].concat()).unwrap();
        assert_eq!(receiver.decapsulate(&data, &kms, ID), Err(Error::Unopenable));
    }
}

#[test]
fn the_table_agrees_with_doubling_and_adding() {
    let (table, mut random) = (Comb::<Projective>::new(&GENERATOR), fastrand::Rng::with_seed(6508));
    let edges =
        [Scalar::ZERO, Scalar::ONE, Scalar::ONE.double(), Scalar::ONE.neg(), Scalar::ONE.double().neg()];
    let others = [(); 4].map(|()| curve::scalar(&[(); 128].map(|()| random.u8(..))).unwrap());
    for scalar in edges.iter().chain(&others) {
        let (bits, mut plain) = (scalar.retrieve(), Projective::IDENTITY);
        for bit in (0..bits.bit_width()).rev() {
            plain = plain.combine(&plain);
            if bits.bit_vartime(bit) {
                plain = plain.combine_with(&GENERATOR);
            }
        }
        let written = |point: Projective| point.to_affine().map(Point::to_bytes);
        assert_eq!(written(table.add_multiple(Projective::IDENTITY, scalar)), written(plain));
    }
}

#[test]
fn eccsi_gives_the_values_of_rfc_6507() {
    let (master, number) =
        (eccsi::MasterKey::from_bytes(&bytes("012345")).unwrap(), |hex| *eccsi::scalar(&bytes(hex)).unwrap());
    let (kms, key) = (master.public().unwrap(), master.issue_with(&number("023456"), ID).unwrap());
    assert_eq!(kms.as_bytes(), bytes(KPAK));
    assert_eq!(
        key.secret_bytes()[..],
        bytes("23F374AE1F4033F3E9DBDDAAEF20F4CF0B86BBD5A138A5AE9E7E006B34489A0D")
    );
    assert!(key.is_valid(&kms, ID) && !key.is_valid(&kms, b"another"));

    let signature = key.sign_with(&number("034567"), &kms, ID, b"message\0").unwrap();
    assert_eq!(signature[..], bytes(SIGNATURE));
    let verify =
        |signature: &[u8], id, message| kms.verify(id, message, &eccsi::Signature::from_bytes(signature)?);
    assert_eq!(verify(&signature, ID, b"message\0"), Ok(()));
    assert!(
        verify(&signature, ID, b"massage\0").is_err()
            && verify(&signature, b"another", b"message\0").is_err()
    );
    for zeroed in [0..32, 32..64, 0..64, 65..129] {
        let mut altered = signature;
        altered[zeroed].fill(0);
        assert!(verify(&altered, ID, b"message\0").is_err());
    }
}
