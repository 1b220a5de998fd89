#include "daemon/cli/options.h"

#include "daemon/cli/subcommands.h"
#include "transports/device/device.h"

#include <ctype.h>
#include <errno.h>
#include <getopt.h>
#include <inttypes.h>
#include <string.h>

static bool cut_suffix(char *text, const char *suffix)
{
    size_t len = strlen(text), suffix_len = strlen(suffix);
    if (len <= suffix_len || strcasecmp(text + len - suffix_len, suffix) != 0)
        return false;
    text[len - suffix_len] = '\0';
    return true;
}

/* @text is "800M" or "1Gi", without "bit". Links are rated in powers of 1000. */
static int parse_bits(const char *text, uint64_t *out_bytes)
{
    static const char prefixes[] = "KMGT";
    size_t len = strlen(text);
    const char *prefix = strchr(prefixes, toupper((unsigned char)text[len - 1]));
    char size[80];
    uint64_t bits;
    text_format(size, sizeof(size), "%sB", text);
    if (text_parse_size(size, &bits) < 0)
        return -EINVAL;
    double exact = (double)bits;
    for (const char *at = prefixes; prefix && at <= prefix; at++)
        exact = exact * 1000 / 1024;
    *out_bytes = (uint64_t)(exact / 8 + 0.5);
    return 0;
}

static int parse_rate(const char *text, struct options *options, uint64_t *out_bytes)
{
    char size[64];
    if (!text_copy(size, sizeof(size), text))
        return -EINVAL;
    cut_suffix(size, "/s");
    size_t len = strlen(size);
    bool bps = len > 3 && strcmp(size + len - 3, "bps") == 0;
    if (cut_suffix(size, "bit") || cut_suffix(size, "bits") || (bps && cut_suffix(size, "bps")))
        return parse_bits(size, out_bytes);
    if (len > 0 && size[len - 1] == 'b')
        options->rate_to_explain = text;
    return text_parse_size(size, out_bytes);
}

static int set_number(const struct option_row *row, const char *text, struct options *options,
                      uint64_t *out, struct errmsg *errmsg)
{
    if (row->kind == VALUE_NUMBER) {
        if (text_parse_number(text, row->max, out) == 0 && (*out > 0 || row->may_be_zero))
            return 0;
        return errmsg_set(errmsg, -EINVAL, "--%s takes %d to %" PRIu64 "%s, not \"%s\"", row->name,
                          !row->may_be_zero, row->max,
                          strcmp(row->value, "SECONDS") == 0 ? " seconds" : "", text);
    }
    bool is_rate = row->kind == VALUE_RATE;
    if ((is_rate ? parse_rate(text, options, out) : text_parse_size(text, out)) < 0 ||
        *out > DEVICE_MAX_BYTES)
        return errmsg_set(errmsg, -EINVAL, "--%s takes a size such as 4096 or 100M%s, not \"%s\"",
                          row->name, is_rate ? ", or bits such as 800Mbit" : "", text);
    if (row->kind != VALUE_OFFSET && *out == 0)
        return errmsg_set(errmsg, -EINVAL, "--%s must be more than 0", row->name);
    return 0;
}

static int set_choice(const struct option_row *row, const char *text, const char **out,
                      struct errmsg *errmsg)
{
    const char *choices = row->value + strspn(row->value, "[=");
    *out = text ? text : "";
    for (const char *at = choices; text && *at;) {
        size_t len = strcspn(at, "|]");
        if (len == strlen(text) && strncmp(at, text, len) == 0)
            return 0;
        at += len + (at[len] != '\0');
    }
    return text ? errmsg_set(errmsg, -EINVAL, "--%s takes %.*s, not \"%s\"", row->name,
                             (int)strcspn(choices, "]"), choices, text)
                : 0;
}

static int parse_value(const struct option_row *row, const char *text, void *options,
                       struct errmsg *errmsg)
{
    void *member = (char *)options + row->offset;
    return row->kind == VALUE_CHOICE ? set_choice(row, text, member, errmsg)
                                     : set_number(row, text, options, member, errmsg);
}

static const char *modes_in_words(unsigned modes)
{
    switch (modes) {
    case MODE_DAEMON:
        return "a job in the daemon";
    case MODE_STANDALONE | MODE_VIA:
        return "--standalone and --via";
    case MODE_STANDALONE:
        return "use with --standalone, and without --via";
    default:
        return "use without --via";
    }
}

static int check_combination(struct options *options, const bool *given, struct errmsg *errmsg)
{
    const struct subcommand *command = options->subcommand;
    unsigned modes = options->via.count > 0 ? MODE_VIA
                     : options->standalone  ? MODE_STANDALONE
                                            : MODE_DAEMON;
    if (command->needs_no_daemon) {
        modes |= MODE_STANDALONE;
        options->standalone |= options->source_format || options->destination_format ||
                               options->initiator || options->chap.user ||
                               options->chap.secret_file || options->mutual_chap.user ||
                               options->source_chap.user || options->destination_chap.user;
    }
    for (const struct option_row *row = option_rows; row->name; row++) {
        if (!given[row - option_rows])
            continue;
        if (!subcommand_takes(command, row))
            return errmsg_set(errmsg, -EINVAL, "--%s is only for %s", row->name,
                              subcommands_taking(row).text);
        if (row->modes && !(row->modes & modes))
            return errmsg_set(errmsg, -EINVAL, "--%s is only for %s", row->name,
                              modes_in_words(row->modes));
    }
    if (options->parallel && !options->batch)
        return errmsg_set(errmsg, -EINVAL, "--parallel is only for --batch");
    if (options->batch &&
        (options->salvage || options->source_format || options->destination_format))
        return errmsg_set(errmsg, -EINVAL, "--batch does not go with --salvage or a format");
    if (options->retries && !options->salvage)
        return errmsg_set(errmsg, -EINVAL, "--retries is only for --salvage");
    if (options->via.count > 0 && options->verify && options->verify[0])
        return errmsg_set(errmsg, -EINVAL, "--verify=allocated is only for use without --via");
    if (strcmp(command->name, "rebuild") == 0 && options->from.count == 0)
        return errmsg_set(errmsg, -EINVAL, "rebuild needs a --from for each surviving member");
    return 0;
}

/* Takes the command's name off the front of the operands. */
static int find_command(struct options *options, struct errmsg *errmsg)
{
    struct errmsg second_words = { "" };
    if (options->operand_count == 0)
        return errmsg_set(errmsg, -EINVAL, "no command is given");
    const char *first = options->operands[0];
    const char *second = options->operand_count > 1 ? options->operands[1] : "";
    for (const struct subcommand *command = subcommands; command->name; command++) {
        size_t len = strcspn(command->name, " ");
        size_t words = command->name[len] ? 2 : 1;
        if (len != strlen(first) || strncmp(command->name, first, len) != 0)
            continue;
        if (words == 2 && strcmp(command->name + len + 1, second) != 0) {
            text_append(second_words.text, sizeof(second_words.text), "%s%s",
                        second_words.text[0] ? "," : "", command->name + len);
            continue;
        }
        options->subcommand = command;
        options->command = command->name;
        options->operands += words;
        options->operand_count -= words;
        return 0;
    }
    if (second_words.text[0])
        return errmsg_set(errmsg, -EINVAL, "%s takes one of:%s", first, second_words.text);
    /* It may be a URL with a password. */
    if (strpbrk(first, "@?"))
        return errmsg_set(errmsg, -EINVAL, "unknown command; the first word must name one");
    for (const struct subcommand *command = subcommands; command->name; command++)
        if (is_near(first, strlen(first), command->name))
            return errmsg_set(errmsg, -EINVAL, "unknown command \"%s\" (did you mean %.*s?)", first,
                              (int)strcspn(command->name, " "), command->name);
    return errmsg_set(errmsg, -EINVAL, "unknown command \"%s\"", first);
}

static int check_operands(const struct options *options, struct errmsg *errmsg)
{
    const char *operands = options->subcommand->operands;
    size_t least = 0, most = 0;
    if (options->batch && strcmp(options->command, "copy") == 0 && options->operand_count > 0)
        return errmsg_set(errmsg, -EINVAL, "with --batch, the file names the disks");
    if (options->batch)
        return 0;
    for (const char *at = operands; *at; at += strspn(at, " ")) {
        least += *at != '[';
        most++;
        at += strcspn(at, " ");
    }
    if (options->operand_count >= least &&
        (options->operand_count <= most || strstr(operands, "...")))
        return 0;
    return errmsg_set(errmsg, -EINVAL, "%s takes %s", options->command,
                      most > 0 ? operands : "no operand");
}

int command_line_parse(int argc, char **argv, struct options *out, struct errmsg *errmsg)
{
    bool given[MAX_OPTION_ROWS] = { 0 };
    *out = (struct options){ 0 };
    int error = options_read(argc, argv, option_rows, parse_value, out, given, errmsg);
    if (optind < argc && strcmp(argv[optind], "help") == 0) {
        out->help = true;
        optind++;
    }
    out->operands = argv + optind;
    out->operand_count = (size_t)(argc - optind);
    int unknown = find_command(out, error < 0 ? NULL : errmsg);
    if (error < 0 || out->help || out->version)
        return error;
    if (unknown < 0 || check_operands(out, errmsg) < 0)
        return -EINVAL;
    return check_combination(out, given, errmsg);
}
