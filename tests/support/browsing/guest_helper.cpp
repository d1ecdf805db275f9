// Runs inside the browsing guest.
//   guest_helper beat       prints a rising count ten times a second, and never touches the disk
//   guest_helper hold MIB   fills that much memory with pages that all differ, and keeps it in the background
#include <unistd.h>

#include <cstdint>
#include <iostream>
#include <span>
#include <string>
#include <vector>

int main(int argc, char** argv) {
  const std::span given(argv, static_cast<size_t>(argc));
  const std::vector<std::string> words(given.begin() + 1, given.end());
  if (words.size() == 1 && words[0] == "beat") {
    for (uint64_t count = 0;; ::usleep(100'000)) std::cout << "beat " << count++ << std::endl;
  }
  if (words.size() != 2 || words[0] != "hold") return 2;
  std::vector<uint64_t> held(std::strtoull(words[1].c_str(), nullptr, 10) << 17);
  // An eighth is noise, so that it packs about as well as a browser's heap.
  uint64_t noise = 1;
  for (size_t index = 0; index < held.size(); index += 8)
    held[index] = noise = noise * 6364136223846793005U + 1442695040888963407U;
  if (::daemon(0, 0) != 0) return 1;
  ::pause();
  return held.empty() ? 1 : 0;
}
