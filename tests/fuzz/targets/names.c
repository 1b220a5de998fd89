/* Device names, as people type them. */
#include "aliases/locator.h"
#include "tests/fuzz/lib/fuzz.h"
#include "transports/nbd/url.h"

#include <string.h>

/* The driver parses the text that the locator has kept, and must find the same export in it. */
static void check_url(const char *typed, const struct locator *locator)
{
    struct nbd_url first, again;

    assert(nbd_url_parse(typed, &first, NULL) == 0);
    assert(nbd_url_parse(locator->url, &again, NULL) == 0);
    assert(first.tls == again.tls && strcmp(first.export_name, again.export_name) == 0);
    assert(strcmp(first.socket, again.socket) == 0);
    assert(strcmp(first.certificates, again.certificates) == 0);
    assert(again.socket[0] == (locator_has_hint(locator) ? '\0' : '/'));
}

/* What we print of a name must name the same disk when it is typed back in. */
void fuzz_one(struct view input)
{
    const char *typed = fuzz_text(input);
    char text[LOCATOR_PATH_SIZE], text_again[LOCATOR_PATH_SIZE];
    struct locator locator, again;
    struct errmsg errmsg = { "" };

    if (locator_parse(typed, &locator, &errmsg) < 0) {
        assert(errmsg.text[0]);
        return;
    }
    locator_format(&locator, text, sizeof(text));
    assert(locator_parse(text, &again, NULL) == 0 && again.kind == locator.kind);
    locator_format(&again, text_again, sizeof(text_again));
    assert(strcmp(text, text_again) == 0);
    assert(lun_same(locator.lun, again.lun) && strcmp(locator.snapshot, again.snapshot) == 0);
    assert(locator_driver(&locator)->kind == locator.kind);
    if (locator.kind == LOCATE_ISCSI || locator.kind == LOCATE_FC || locator.kind == LOCATE_URL)
        assert(locator_same_unit(&locator, &again));
    if (locator.kind == LOCATE_URL)
        check_url(typed, &locator);
}
