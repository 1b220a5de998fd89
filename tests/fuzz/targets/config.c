/* A configuration file. Secrets are skipped, so no file that it names is opened. */
#include "daemon/config/config.h"
#include "daemon/service/service.h"
#include "tests/fuzz/lib/fuzz.h"

#include <string.h>

void fuzz_one(struct view input)
{
    struct errmsg errmsg = { "" };
    struct config *config;

    if (config_parse(input, "/nowhere/xcopyd.conf", CONFIG_SKIP_SECRETS, &config, &errmsg) < 0) {
        assert(strstr(errmsg.text, "xcopyd.conf"));
        return;
    }
    assert(config->target_port_count > 0 && config->luns[0].number == 0);
    for (size_t i = 1; i < config->lun_count; i++) {
        const struct lun_config *lun = &config->luns[i];

        assert(lun->device && lun->number > lun[-1].number);
        config_array_of(config, &lun->locator);
    }
    describe_config(config);
    config_unref(config);
}
