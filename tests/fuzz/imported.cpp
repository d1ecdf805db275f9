#include "agent/images/disk_survey.hpp"
#include "agent/importing/ovf.hpp"
#include "common/text.hpp"
#include "tests/fuzz/targets.hpp"

namespace vmroam::testing {

FuzzTarget import_target() {
  const auto run = [](ByteView input) {
    const std::string_view text = text_of(input);
    survey_disk([&](uint64_t offset, size_t length) {
      return std::string(text.substr(std::min(offset, text.size()), length));
    });
    percent_decoded(text);
    parse_ovf(text);
  };
  const auto seeds = [] {
    return std::vector<Bytes>{copy_of(R"(<Envelope><References><File id='f' href='a%20b.vmdk' size='9'/></References>
      <DiskSection><Disk diskId='d' fileRef='f'/><Disk diskId='e' capacity='1' capacityAllocationUnits='byte * 2^30'/></DiskSection>
      <VirtualSystem><VirtualHardwareSection><Item><ResourceType>17</ResourceType><HostResource>/disk/e</HostResource></Item>
      <Item><ResourceType>4</ResourceType><VirtualQuantity>64</VirtualQuantity></Item>
      <Config key='firmware' value='efi'/></VirtualHardwareSection></VirtualSystem></Envelope>)")};
  };
  return {run, seeds};
}

}  // namespace vmroam::testing
