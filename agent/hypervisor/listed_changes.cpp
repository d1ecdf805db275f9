#include "agent/hypervisor/listed_changes.hpp"

#include <regex>

#include "agent/hypervisor/changes.hpp"
#include "agent/hypervisor/domain_xml.hpp"
#include "agent/hypervisor/xml.hpp"
#include "common/error.hpp"
#include "common/text.hpp"

namespace vmroam {
namespace {
namespace listed {

using Node = pugi::xml_node;
using Nodes = std::vector<Node>;
using Pairs = std::map<Node, Node>;

bool differ(Node one, Node other) { return xml::text_of(one) != xml::text_of(other); }

Nodes elements_of(Node parent) {
  Nodes nodes;
  std::ranges::copy_if(parent.children(), std::back_inserter(nodes),
                       [](Node node) { return node.type() == pugi::node_element; });
  return nodes;
}

void replace(Node node, Node by) {
  node.parent().insert_copy_after(by, node);
  xml::remove(node);
}

// The user's own, without what title_for() has added. That may have been while the domain had its `old_name`.
std::string own_title(Node domain, const std::string& old_name) {
  static const std::regex kAddition(R"( \((last seen )?running on [\w.-]{1,64}\)$)");
  std::string title = domain.child_value("title");
  const size_t start = std::min(title.size(), title.rfind(" ("));
  if (!std::regex_match(title.substr(start, 100), kAddition)) return title;
  const std::string stem = title.substr(0, start);
  return stem == domain.child_value("name") || stem == old_name ? "" : stem;
}

void remove_our_additions(Node domain, const std::string& old_name) {
  const std::string title = own_title(domain, old_name);
  xml::set_guest_uuid(domain, "");
  for (const pugi::xpath_node& ours :
       domain.select_nodes("name | uuid | title | metadata/*[starts-with(namespace-uri(), 'urn:vmroam:')] | "
                           "sysinfo/system/entry[@name = 'uuid']"))
    xml::remove(ours.node());
  if (!title.empty()) domain.prepend_child("title").text() = title.c_str();
  if (domain.child("metadata").first_child().empty()) xml::remove_children(domain, "metadata");
  if (domain.select_nodes("*[starts-with(name(), 'qemu:')]").empty()) domain.remove_attribute("xmlns:qemu");
}

// The <source> in a disk's chain that is one of our exports.
Node export_in(Node disk) {
  return disk.select_node(".//source[@protocol = 'nbd' and host/@transport = 'unix']").node();
}

void remove_source(Node disk) {
  if (export_in(disk) != disk.child("source")) xml::set(disk.child("driver"), "type", "raw");
  xml::set(disk, "type", "network");
  for (const char* element : {"source", "backingStore", "mirror"}) xml::remove_children(disk, element);
}

// Leaves both with the VM's own disks, under their own names. A disk keeps its name on another bus.
void settle_disks(Node before, Node after, const std::string& vm_name, ListedChanges& changes) {
  const auto disks_of = [](Node devices) {
    Nodes disks;
    std::ranges::copy_if(devices.children("disk"), std::back_inserter(disks), xml::is_replicated);
    return disks;
  };
  Nodes unclaimed = disks_of(after);
  for (const Node& old : disks_of(before)) {
    const std::string name = xml::drive_name(old);
    auto found = std::ranges::find_if(unclaimed, [&](Node disk) {
      return std::string_view(export_in(disk).attribute("name").value()).ends_with("-" + name);
    });
    if (found == unclaimed.end()) found = std::ranges::find(unclaimed, name, xml::drive_name);
    remove_source(old);
    if (found == unclaimed.end()) {
      changes.refusals.push_back(
          fmt::format("disk {0} was removed in libvirt, but the VM keeps it. To remove it: vmctl disk remove {1} {0}",
                      name, vm_name));
      after.append_copy(old);
      continue;
    }
    const Node disk = *found;
    unclaimed.erase(found);
    const Node source = disk.child("source");
    if (export_in(disk).empty()) {
      changes.refusals.push_back(fmt::format(
          "disk {} was given another source in libvirt, but the VM keeps its own. 'vmctl disk add --image' adds one.",
          name));
    } else if (export_in(disk) != source) {
      changes.diversions[name] = source.attribute("file").as_string(source.attribute("dev").value());
    }
    if (xml::drive_name(disk) != name &&
        xml::keyword(disk.child("target"), "bus") == xml::keyword(old.child("target"), "bus"))
      changes.refusals.push_back(fmt::format("disk {} was given another name in libvirt, but keeps its own.", name));
    remove_source(disk);
    xml::set(disk.child("target"), "dev", name);
  }
  for (const Node& disk : unclaimed) {
    const Node source = disk.child("source");
    changes.refusals.push_back(fmt::format(
        "disk {} was added in libvirt, and would not be replicated, so the VM does not get it. To add it: "
        "vmctl disk add {} --image {}",
        xml::drive_name(disk), vm_name, source.attribute("file").as_string(source.attribute("dev").as_string("FILE"))));
    xml::remove(disk);
  }
}

// Every attribute and text in it, with the way there.
void collect_facts(Node device, std::set<std::string>& facts) {
  for (const pugi::xpath_node& found : device.select_nodes(".//@* | .//text()"))
    facts.insert(fmt::format("{} {}={}{}", found.parent().path(), found.attribute().name(), found.attribute().value(),
                             found.node().value()));
}

// Whether two devices cannot be the same one.
bool are_distinct(Node one, Node other) {
  const std::string kind = one.name();
  if (kind != other.name()) return true;
  if (kind == "disk") return xml::drive_name(one) != xml::drive_name(other);
  return kind == "controller" && (xml::keyword(one, "type") != xml::keyword(other, "type") ||
                                  one.attribute("index").as_uint() != other.attribute("index").as_uint());
}

// Gives devices of `left` their counterparts in `right`, the most alike first.
Pairs pair_up(Node left, Node right) {
  std::map<Node, std::set<std::string>> facts;
  std::map<std::string, int> counts;
  for (const Node& side : {left, right}) {
    for (const Node& device : elements_of(side)) collect_facts(device, facts[device]), ++counts[device.name()];
  }
  std::vector<std::tuple<double, Node, Node>> candidates;
  for (const Node& one : elements_of(left)) {
    for (const Node& other : elements_of(right)) {
      if (are_distinct(one, other)) continue;
      const auto shared =
          std::ranges::count_if(facts[one], [&](const auto& fact) { return facts[other].contains(fact); });
      // How much of `other` is in `one` counts first, since libvirt adds much to a definition's device.
      const double similarity =
          static_cast<double>(shared) * (1.0 / static_cast<double>(facts[other].size() + 1) + 0.001);
      const std::string mac = xml::keyword(one.child("mac"), "address");
      const bool same_card = !mac.empty() && mac == xml::keyword(other.child("mac"), "address");
      if (shared > 0 || counts[one.name()] == 2) candidates.emplace_back(similarity + (same_card ? 1 : 0), one, other);
    }
  }
  std::ranges::stable_sort(candidates, std::greater(), [](const auto& candidate) { return std::get<0>(candidate); });
  Pairs pairs;
  std::set<Node> taken;
  for (const auto& [similarity, one, other] : candidates) {
    if (!pairs.contains(one) && taken.insert(other).second) pairs[one] = other;
  }
  return pairs;
}

// Whether the rest of it means something else now.
bool is_of_another_kind(Node before, Node after) {
  const std::string name = before.name();
  if (name == "cpu")
    return xml::keyword(before, "mode") != xml::keyword(after, "mode") ||
           differ(before.child("model"), after.child("model"));
  if (name == "domain") return false;
  return xml::keyword(before, "type") != xml::keyword(after, "type");
}

std::map<std::string, Nodes> by_key(Node parent) {
  std::map<std::string, Nodes> groups;
  for (const Node& child : elements_of(parent)) {
    const bool is_named = std::string_view(child.name()) != "driver" && std::string_view(child.name()) != "target";
    groups[fmt::format("{} {}", child.name(), is_named ? child.attribute("name").value() : "")].push_back(child);
  }
  return groups;
}

void patch_devices(Node ours, Node before, Node after);

// Makes in `ours` the changes that lead from `before` to `after`.
// NOLINTNEXTLINE(misc-no-recursion): xml::parse() bounds the depth
void patch(Node ours, Node before, Node after) {
  if (!differ(before, after)) return;
  if (std::string_view(ours.name()) == "devices") return patch_devices(ours, before, after);
  if (is_of_another_kind(before, after)) return replace(ours, after);
  if (std::string_view(before.child_value()) != after.child_value()) {
    ours.text() = after.child_value();
    if (!after.attribute("unit").empty()) xml::set(ours, "unit", after.attribute("unit").value());
  }
  for (const pugi::xml_attribute attribute : before.attributes()) {
    if (after.attribute(attribute.name()).empty()) ours.remove_attribute(attribute.name());
  }
  for (const pugi::xml_attribute attribute : after.attributes()) {
    if (std::string_view(attribute.value()) != before.attribute(attribute.name()).value())
      xml::set(ours, attribute.name(), attribute.value());
  }
  std::map<std::string, Nodes> our_groups = by_key(ours);
  std::map<std::string, Nodes> new_groups = by_key(after);
  std::map<std::string, Nodes> old_groups = by_key(before);
  for (const auto& [key, nodes] : old_groups) new_groups.try_emplace(key);
  for (const auto& [key, now] : new_groups) {
    const Nodes& was = old_groups[key];
    const Nodes& mine = our_groups[key];
    if (std::ranges::equal(was, now, std::not_fn(differ))) continue;
    if (was.size() == 1 && now.size() == 1 && mine.size() == 1) {
      patch(mine[0], was[0], now[0]);
      continue;
    }
    for (const Node& node : mine) xml::remove(node);
    for (const Node& node : now) ours.append_copy(node);
  }
}

// libvirt numbers the slots afresh at each start. After a device has gone, the guest would find the others elsewhere.
void pin_slots(Node ours, Node after) {
  const Pairs in_ours = pair_up(after, ours);
  for (const Node& device : elements_of(after)) {
    Node mine = in_ours.contains(device) ? in_ours.at(device) : Node();
    if (mine.empty() && std::string_view(device.name()) == "controller" && xml::keyword(device, "type") == "pci")
      ours.append_copy(device);
    if (mine.child("address").empty() && xml::keyword(device.child("address"), "type") == "pci")
      mine.append_copy(device.child("address"));
  }
}

// NOLINTNEXTLINE(misc-no-recursion)
void patch_devices(Node ours, Node before, Node after) {
  Pairs in_ours = pair_up(before, ours);
  Pairs in_after = pair_up(before, after);
  std::set<Node> known;
  for (const auto& [old, device] : in_after) known.insert(device);
  for (const auto& [old, device] : in_ours) known.insert(device);
  // Those that ours has got since `before`, perhaps by these very changes.
  std::multiset<std::string> newer;
  for (const Node& device : elements_of(ours)) {
    if (!known.contains(device)) newer.insert(xml::text_of(device));
  }
  const auto add = [&](Node device) {
    if (newer.extract(xml::text_of(device)).empty()) ours.append_copy(device);
  };

  bool has_lost_slot = false;
  for (const Node& old : elements_of(before)) {
    if (in_after[old].empty()) {
      has_lost_slot |= xml::keyword(old.child("address"), "type") == "pci";
      xml::remove(in_ours[old]);
    } else if (!in_ours[old].empty()) {
      patch(in_ours[old], old, in_after[old]);
    } else if (differ(old, in_after[old]) &&
               std::string_view(old.name()) != "disk") {  // else it has been removed since
      add(in_after[old]);
    }
  }
  for (const Node& device : elements_of(after)) {
    if (!known.contains(device)) add(device);
  }
  if (has_lost_slot) pin_slots(ours, after);
}

}  // namespace listed
}  // namespace

ListedChanges take_listed_changes(const std::string& vm_name, const std::string& definition, const std::string& before,
                                  const std::string& after) {
  pugi::xml_document our_document;
  pugi::xml_document old_document;
  pugi::xml_document new_document;
  pugi::xml_node ours = xml::parse(our_document, definition, "domain");
  const pugi::xml_node old_domain = xml::parse(old_document, before, "domain");
  const pugi::xml_node new_domain = xml::parse(new_document, after, "domain");
  ListedChanges changes{definition, {}, {}};
  const std::string old_name = old_domain.child_value("name");
  listed::remove_our_additions(old_domain, old_name);
  listed::remove_our_additions(new_domain, old_name);
  listed::settle_disks(old_domain.child("devices"), new_domain.child("devices"), vm_name, changes);

  const std::string unpatched = xml::text_of(our_document);
  if (!new_domain.child("metadata").empty() || !old_domain.child("metadata").empty()) {
    for (const pugi::xml_node& domain : {ours, old_domain, new_domain}) xml::child(domain, "metadata");
  }
  listed::patch(ours, old_domain, new_domain);
  if (ours.child("metadata").first_child().empty() && unpatched.find("<metadata") == std::string::npos)
    xml::remove_children(ours, "metadata");
  // Left out, it would follow the maximum.
  if (listed::differ(old_domain.child("memory"), new_domain.child("memory")) && ours.child("currentMemory").empty())
    ours.insert_copy_after(new_domain.child("currentMemory"), ours.child("memory"));
  if (xml::text_of(our_document) != unpatched) changes.definition = xml::text_of(our_document);
  for (const std::string& part : overruled_changes(changes.definition, definition))
    changes.refusals.push_back(fmt::format("vmroam itself decides {}, so that change in libvirt has no effect.", part));
  return changes;
}

bool are_listings_different(const std::string& before, const std::string& after) {
  const auto normalized = [old_name = name_in(before)](const std::string& text) {
    pugi::xml_document document;
    listed::remove_our_additions(xml::parse(document, text, "domain"), old_name);
    return xml::text_of(document);
  };
  return normalized(before) != normalized(after);
}

Title title_for(const std::string& listed, const std::string& old_name, const std::string& host, bool is_in_reach) {
  pugi::xml_document document;
  const pugi::xml_node domain = xml::parse(document, listed, "domain");
  std::string text = listed::own_title(domain, old_name);
  if (!host.empty())
    text = fmt::format("{} ({}running on {})", text.empty() ? domain.child_value("name") : text,
                       is_in_reach ? "" : "last seen ", host);
  return {text, text == domain.child_value("title")};
}

}  // namespace vmroam
