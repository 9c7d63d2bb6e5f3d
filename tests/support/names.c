// Preloaded into Levee. The name valkey.test has the address that is in the file $LEVEE_TEST_NAME,
// and looking it up hangs while that file is empty.
#define _GNU_SOURCE
#include <dlfcn.h>
#include <netdb.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

int getaddrinfo(const char *name, const char *service, const struct addrinfo *hints, struct addrinfo **found) {
  __typeof__(getaddrinfo) *real = dlsym(RTLD_NEXT, "getaddrinfo");
  if (!name || strcmp(name, "valkey.test") != 0) return real(name, service, hints, found);
  for (char address[64];; usleep(10000)) {
    FILE *file = fopen(getenv("LEVEE_TEST_NAME"), "r");
    if (!file) return EAI_FAIL;
    int words = fscanf(file, "%63s", address);
    fclose(file);
    if (words == 1) return real(address, service, hints, found);
  }
}
