// fuzz                                                    lists the targets
// VMROAM_FUZZ=TARGET fuzz FOLDER/ [LIBFUZZER_OPTION...]   puts the target's seeds into FOLDER, and fuzzes from there
// VMROAM_FUZZ=TARGET fuzz FILE                            replays one input
#include <cstdlib>

#include "common/os/file_system.hpp"
#include "common/os/loop.hpp"
#include "tests/fuzz/targets.hpp"

namespace {

vmroam::testing::FuzzTarget& target() {
  static vmroam::testing::FuzzTarget chosen;
  return chosen;
}

}  // namespace

extern "C" int LLVMFuzzerInitialize(int* argc, char*** argv) {
  using namespace vmroam;
  setenv("VMROAM_LOG", "off", 0);
  const auto targets = testing::fuzz_targets();
  const char* name = std::getenv("VMROAM_FUZZ");
  if (name == nullptr || !targets.contains(name) || *argc < 2) {
    for (const auto& entry : targets) fmt::print("{}\n", entry.first);
    std::exit(name == nullptr ? 0 : 2);
  }
  target() = targets.at(name);
  if (const std::string folder = (*argv)[1]; folder.ends_with('/')) {
    real_file_system().make_directory(folder.substr(0, folder.size() - 1));
    size_t count = 0;
    for (const Bytes& seed : target().seeds())
      real_file_system().open(fmt::format("{}seed-{}", folder, ++count), FileSystem::IfMissing::create)->write(0, seed);
  }
  return 0;
}

extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {
  vmroam::attempt([&] { target().run({data, size}); });
  return 0;
}
