//! Git's binary patches: each side whole, deflated, in lines of base 85.

const DIGITS: &[u8; 85] =
    b"0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz!#$%&()*+-;<=>?@^_`{|}~";

/// A line starts with a letter that gives its number of bytes, `A` for 1 up to `z` for this many.
const LINE: usize = 52;

/// The second part lets the patch be applied in reverse.
pub fn write(patch: &mut Vec<u8>, before: &[u8], after: &[u8]) {
    patch.extend(b"GIT binary patch\n");
    for side in [after, before] {
        patch.extend(format!("literal {}\n", side.len()).bytes());
        for line in miniz_oxide::deflate::compress_to_vec_zlib(side, 1).chunks(LINE) {
            patch.push(DIGITS[9 + line.len()]);
            patch.extend(line.chunks(4).flat_map(encode));
            patch.push(b'\n');
        }
        patch.push(b'\n');
    }
}

fn encode(bytes: &[u8]) -> [u8; 5] {
    let mut word = [0; 4];
    word[..bytes.len()].copy_from_slice(bytes);
    let value = u32::from_be_bytes(word);
    [4, 3, 2, 1, 0].map(|place| DIGITS[(value / 85_u32.pow(place) % 85) as usize])
}
