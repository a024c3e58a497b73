/* A subscriber on sofia-sip, which is left to handle its dialog as it sees fit.
 *
 *   sofia_subscriber OWN-URL PROXY-URL TARGET CONTENT-TYPE BODY
 *
 * Each line on standard input makes it refresh, with the same body. It prints a line for each
 * final response and each NOTIFY, and ends with its input. */

#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#include <sofia-sip/nua.h>
#include <sofia-sip/su_wait.h>

static nua_handle_t *subscription;
static char const *content_type, *body;

static void subscribe(void) {
    nua_subscribe(subscription, SIPTAG_EVENT_STR("xcap-diff"), SIPTAG_EXPIRES_STR("3600"),
                  SIPTAG_CONTENT_TYPE_STR(content_type), SIPTAG_PAYLOAD_STR(body), TAG_END());
}

static int on_input(su_root_magic_t *magic, su_wait_t *wait, su_wakeup_arg_t *argument) {
    char byte;
    if (read(STDIN_FILENO, &byte, 1) != 1) exit(0);
    subscribe();
    return 0;
}

static void on_event(nua_event_t event, int status, char const *phrase, nua_t *nua, nua_magic_t *magic,
                     nua_handle_t *handle, nua_hmagic_t *handle_magic, sip_t const *sip, tagi_t tags[]) {
    if (event == nua_r_subscribe && status >= 200) {
        printf("response %d\n", status);
    } else if (event == nua_i_notify && sip) {
        printf("notify %d %s %s ", status, sip->sip_subscription_state->ss_substate, sip->sip_from->a_tag);
        for (size_t at = 0; sip->sip_payload && at < sip->sip_payload->pl_len; at++) {
            putchar(sip->sip_payload->pl_data[at] == '\n' ? ' ' : sip->sip_payload->pl_data[at]);
        }
        putchar('\n');
    }
    fflush(stdout);
}

int main(int count, char **words) {
    if (count != 6) return 2;
    content_type = words[4];
    body = words[5];
    su_init();
    su_root_t *root = su_root_create(NULL);
    nua_t *nua = nua_create(root, on_event, NULL, NUTAG_URL(words[1]), NUTAG_MEDIA_ENABLE(0),
                            NUTAG_PROXY(words[2]), TAG_END());
    if (!nua) return 1;
    subscription = nua_handle(nua, NULL, SIPTAG_TO_STR(words[3]), TAG_END());
    su_wait_t input;
    su_wait_create(&input, STDIN_FILENO, SU_WAIT_IN);
    su_root_register(root, &input, on_input, NULL, 0);
    subscribe();
    su_root_run(root);
    return 0;
}
