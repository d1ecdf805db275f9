vmctl_sources = files('agent_client.cpp', 'commands.cpp', 'editor.cpp', 'machine.cpp', 'main.cpp', 'manual.cpp',
  'pairing.cpp', 'pictures.cpp', 'reports.cpp', 'service.cpp', 'terminal.cpp', 'vaults.cpp')
