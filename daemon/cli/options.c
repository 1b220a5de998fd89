#include "daemon/cli/options.h"

#include "daemon/cli/subcommands.h"
#include "transports/device/device.h"

#include <ctype.h>
#include <errno.h>
#include <getopt.h>
#include <inttypes.h>
#include <string.h>

#define FIRST_OPTION_CODE 256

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

static int set_option(const struct option_row *row, const char *text, struct options *options,
                      struct errmsg *errmsg)
{
    void *member = (char *)options + row->offset;
    struct text_list *list = member;
    switch (row->kind) {
    case VALUE_NONE:
        *(bool *)member = true;
        return 0;
    case VALUE_TEXT:
        *(const char **)member = text;
        return 0;
    case VALUE_CHOICE:
        return set_choice(row, text, member, errmsg);
    case VALUE_LIST:
        if (list->count == MAX_LISTED)
            return errmsg_set(errmsg, -EINVAL, "--%s may be given at most %d times", row->name,
                              MAX_LISTED);
        list->each[list->count++] = text;
        return 0;
    default:
        return set_number(row, text, options, member, errmsg);
    }
}

/* Whether one slip of the fingers turns @word into @typed: a letter dropped, added or changed, or
 * two swapped. */
static bool is_near(const char *typed, size_t len, const char *word)
{
    size_t word_len = strcspn(word, " "), shorter = min_u64(len, word_len), head = 0, tail = 0;
    while (head < shorter && typed[head] == word[head])
        head++;
    while (head + tail < shorter && typed[len - 1 - tail] == word[word_len - 1 - tail])
        tail++;
    size_t differing = max_u64(len, word_len) - head - tail;
    return differing <= 1 || (differing == 2 && len == word_len && typed[head] == word[head + 1] &&
                              typed[head + 1] == word[head]);
}

static int refuse_option(int code, const char *argument, struct errmsg *errmsg)
{
    if (optopt >= FIRST_OPTION_CODE)
        return errmsg_set(errmsg, -EINVAL, "--%s %s", option_rows[optopt - FIRST_OPTION_CODE].name,
                          code == ':' ? "needs a value" : "takes no value");
    if (optopt != 0)
        return errmsg_set(errmsg, -EINVAL, "unknown option -%c", optopt);
    size_t len = strcspn(argument, "=");
    for (const struct option_row *row = option_rows; row->name && len > 2; row++)
        if (is_near(argument + 2, len - 2, row->name))
            return errmsg_set(errmsg, -EINVAL, "unknown option %.*s (did you mean --%s?)", (int)len,
                              argument, row->name);
    return errmsg_set(errmsg, -EINVAL, "unknown option %.*s", (int)len, argument);
}

static int take_option(int code, const char *argument, struct options *options, bool *given,
                       struct errmsg *errmsg)
{
    if (code == 'h') {
        options->help = true;
        return 0;
    }
    if (code < FIRST_OPTION_CODE)
        return refuse_option(code, argument, errmsg);
    const struct option_row *row = &option_rows[code - FIRST_OPTION_CODE];
    if (given[row - option_rows] && row->kind != VALUE_LIST && optarg)
        return errmsg_set(errmsg, -EINVAL, "--%s is given twice", row->name);
    given[row - option_rows] = true;
    return set_option(row, optarg, options, errmsg);
}

static int read_options(int argc, char **argv, struct options *options, bool *given,
                        struct errmsg *errmsg)
{
    struct option table[2 * MAX_OPTION_ROWS] = { 0 }, *next = table;
    for (int i = 0; option_rows[i].name; i++) {
        const struct option_row *row = &option_rows[i];
        int has_arg = !row->value            ? no_argument
                      : row->value[0] == '[' ? optional_argument
                                             : required_argument;
        *next++ = (struct option){ row->name, has_arg, NULL, FIRST_OPTION_CODE + i };
        if (row->abbreviation)
            *next++ = (struct option){ row->abbreviation, has_arg, NULL, FIRST_OPTION_CODE + i };
    }
    /* It reads on after a mistake, so that a later --json is heeded in reporting it. */
    int error = 0;
    optind = 0;
    for (int code; (code = getopt_long(argc, argv, ":h", table, NULL)) != -1;) {
        if (take_option(code, argv[optind - 1], options, given, error ? NULL : errmsg) < 0)
            error = -EINVAL;
    }
    return error;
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
    int error = read_options(argc, argv, out, given, errmsg);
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
