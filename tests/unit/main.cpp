#define DOCTEST_CONFIG_IMPLEMENT
#include <doctest/doctest.h>

#include <cstdlib>

int main(int argc, char** argv) {
  setenv("VMROAM_LOG", "off", 0);
  return doctest::Context(argc, argv).run();
}
