#include "tests/integration/resolver/fake_dns.h"

#include "tests/integration/resolver/trap.h"

#include <netdb.h>
#include <pthread.h>
#include <stdlib.h>
#include <string.h>

static struct {
    pthread_mutex_t lock;
    pthread_cond_t thawed;
    struct {
        const char *name;
        struct netaddr address;
    } records[8];
    size_t record_count;
    bool frozen;
    unsigned questions;
} dns = { .lock = PTHREAD_MUTEX_INITIALIZER, .thawed = PTHREAD_COND_INITIALIZER };

struct dns_reply {
    struct addrinfo info;
    struct sockaddr_storage address;
};

static void dns_reply(struct netaddr address, const char *service, struct addrinfo **list)
{
    struct dns_reply *reply = calloc(1, sizeof(*reply));
    address.port = service ? (uint16_t)strtoul(service, NULL, 10) : 0;
    reply->info.ai_addrlen = netaddr_to_sockaddr(&address, &reply->address);
    reply->info.ai_addr = (struct sockaddr *)&reply->address;
    reply->info.ai_family = address.family;
    reply->info.ai_socktype = SOCK_STREAM;
    reply->info.ai_next = *list;
    *list = &reply->info;
}

/* These two take the place of the C library's, for the code under test and the fixtures. */
/* NOLINTBEGIN(readability-inconsistent-declaration-parameter-name) */
int getaddrinfo(const char *name, const char *service, const struct addrinfo *hints,
                struct addrinfo **found)
{
    (void)hints;
    struct endpoint numeric;
    *found = NULL;
    if (endpoint_parse(name, 1, &numeric) == 0 && numeric.host[0] == '\0') {
        dns_reply(numeric.address, service, found);
        return 0;
    }
    pthread_mutex_lock(&dns.lock);
    dns.questions++;
    while (dns.frozen && strncmp(name, "slow", 4) == 0)
        pthread_cond_wait(&dns.thawed, &dns.lock);
    for (size_t i = dns.record_count; i-- > 0;)
        if (strcmp(dns.records[i].name, name) == 0)
            dns_reply(dns.records[i].address, service, found);
    pthread_mutex_unlock(&dns.lock);
    return *found ? 0 : EAI_NONAME;
}

void freeaddrinfo(struct addrinfo *found)
{
    for (struct addrinfo *next; found; found = next) {
        next = found->ai_next;
        free(found);
    }
}
/* NOLINTEND(readability-inconsistent-declaration-parameter-name) */

void dns_add(const char *name, const char *host)
{
    struct netaddr address = address_of(scratch_text("%s:1", host));
    pthread_mutex_lock(&dns.lock);
    dns.records[dns.record_count].name = name;
    dns.records[dns.record_count++].address = address;
    pthread_mutex_unlock(&dns.lock);
}

void dns_clear(void)
{
    pthread_mutex_lock(&dns.lock);
    dns.record_count = 0;
    pthread_mutex_unlock(&dns.lock);
}

void dns_freeze(bool frozen)
{
    pthread_mutex_lock(&dns.lock);
    dns.frozen = frozen;
    pthread_cond_broadcast(&dns.thawed);
    pthread_mutex_unlock(&dns.lock);
}

unsigned dns_questions(void)
{
    pthread_mutex_lock(&dns.lock);
    unsigned questions = dns.questions;
    dns.questions = 0;
    pthread_mutex_unlock(&dns.lock);
    return questions;
}
