# The programs are described here so that they are built into build/bin.
programs = [
  executable('vmctl', vmctl_sources, dependencies: [common, json, pugixml, dependency('CLI11')], install: true,
    override_options: cold),
  executable('vmroam-agent', agent_main, dependencies: agent_host, install: true, override_options: cold),
  executable('vmroam-qemu-hook', hook_main, dependencies: [common, json], install: true, override_options: cold),
  executable('vmroam-directory', directory_main, dependencies: directory_core, install: true),
]
