/* ECCSI and SAKKE by wolfSSL, as a program of its own, since wolfSSL is under the GPL.
 *
 *   wolfssl_peer verify KPAK ID MESSAGE SIGNATURE   exits with 0 if the signature is good
 *   wolfssl_peer open Z ID RSK DATA                 prints the key
 *   wolfssl_peer time Z ID RSK DATA                 prints the milliseconds of CPU to encapsulate
 *                                                   for one more recipient, and to decapsulate
 *
 * All values are in hex. */

#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

#include <wolfssl/options.h>
#include <wolfssl/wolfcrypt/eccsi.h>
#include <wolfssl/wolfcrypt/sakke.h>

enum { POINT = 257, KEY = 16, ENCAPSULATIONS = 30, DECAPSULATIONS = 6 };

typedef struct {
    byte data[2048];
    word16 size;
} Bytes;

static SakkeKey sakke;

static void must(int result, char const *step) {
    if (result != 0) {
        fprintf(stderr, "%s failed with %d\n", step, result);
        exit(1);
    }
}

static Bytes from_hex(char const *text) {
    Bytes bytes = {.size = 0};
    while (bytes.size < sizeof bytes.data && sscanf(text + 2 * bytes.size, "%2hhx", &bytes.data[bytes.size]) == 1) {
        bytes.size++;
    }
    return bytes;
}

static int verify(Bytes kpak, Bytes id, Bytes message, Bytes signature) {
    static EccsiKey key;
    ecc_point *token = wc_ecc_new_point();
    byte hash[WC_MAX_DIGEST_SIZE], hash_size = sizeof hash;
    int is_good = 0;
    must(wc_InitEccsiKey(&key, NULL, INVALID_DEVID), "starting");
    must(wc_ImportEccsiPublicKey(&key, kpak.data, kpak.size, 0), "reading the KPAK");
    must(wc_DecodeEccsiPvtFromSig(&key, signature.data, signature.size, token), "reading the PVT");
    must(wc_HashEccsiId(&key, WC_HASH_TYPE_SHA256, id.data, id.size, token, hash, &hash_size), "hashing");
    must(wc_SetEccsiHash(&key, hash, hash_size), "setting the hash");
    must(wc_VerifyEccsiHash(&key, WC_HASH_TYPE_SHA256, message.data, message.size, signature.data, signature.size,
                            &is_good),
         "verifying");
    return !is_good;
}

static void decapsulate(Bytes const *id, Bytes const *data, byte *key) {
    memcpy(key, data->data + POINT, KEY);
    must(wc_SetSakkeIdentity(&sakke, id->data, id->size), "setting the identity");
    must(wc_DeriveSakkeSSV(&sakke, WC_HASH_TYPE_SHA256, key, KEY, data->data, POINT), "decapsulating");
}

static double milliseconds_each(clock_t start, int count) {
    return 1000.0 * (clock() - start) / CLOCKS_PER_SEC / count;
}

static void measure(Bytes id, Bytes const *data) {
    byte key[KEY], point[POINT];
    decapsulate(&id, data, key);
    clock_t start = clock();
    for (int round = 0; round < DECAPSULATIONS; round++) decapsulate(&id, data, key);
    double opening = milliseconds_each(start, DECAPSULATIONS);

    start = clock();
    for (int round = 0; round < ENCAPSULATIONS; round++) {
        word16 size = sizeof point;
        id.data[0]++;
        must(wc_SetSakkeIdentity(&sakke, id.data, id.size), "setting the identity");
        must(wc_MakeSakkeEncapsulatedSSV(&sakke, WC_HASH_TYPE_SHA256, key, KEY, point, &size), "encapsulating");
    }
    printf("%f %f\n", milliseconds_each(start, ENCAPSULATIONS), opening);
}

int main(int count, char **words) {
    if (count != 6) return 2;
    Bytes public_key = from_hex(words[2]), id = from_hex(words[3]), third = from_hex(words[4]), data = from_hex(words[5]);
    if (strcmp(words[1], "verify") == 0) return verify(public_key, id, third, data);

    ecc_point *receiver_key = wc_ecc_new_point();
    must(wc_InitSakkeKey_ex(&sakke, 128, ECC_SAKKE_1, NULL, INVALID_DEVID), "starting");
    must(wc_ImportSakkePublicKey(&sakke, public_key.data, public_key.size, 0), "reading Z");
    must(wc_DecodeSakkeRsk(&sakke, third.data, third.size, receiver_key), "reading the RSK");
    must(wc_SetSakkeRsk(&sakke, receiver_key, NULL, 0), "setting the RSK");
    if (strcmp(words[1], "time") == 0) {
        measure(id, &data);
        return 0;
    }
    byte key[KEY];
    decapsulate(&id, &data, key);
    for (int at = 0; at < KEY; at++) printf("%02x", key[at]);
    return 0;
}
