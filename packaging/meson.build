bindir = get_option('prefix') / get_option('bindir')
datadir = get_option('datadir')
man1 = get_option('mandir') / 'man1'

foreach unit : ['vmroam-agent.service', 'vmroam-directory.service']
  configure_file(input: unit + '.in', output: unit, configuration: {'bindir': bindir}, install_dir: 'lib/systemd/user')
endforeach
install_data('logind.conf', rename: 'vmroam.conf', install_dir: 'lib/systemd/logind.conf.d')
install_data('pre-down', rename: 'vmroam', install_dir: 'lib/NetworkManager/dispatcher.d/pre-down.d',
  install_mode: 'rwxr-xr-x')
install_data('tmpfiles.conf', rename: 'vmroam.conf', install_dir: 'lib/tmpfiles.d')

if get_option('hook_dir') != ''
  install_symlink('vmroam', pointing_to: bindir / 'vmroam-qemu-hook', install_dir: get_option('hook_dir'))
endif

if get_option('apparmor_dir') != ''
  install_data('../qemu-hooks/libvirt-qemu.apparmor', rename: 'vmroam',
    install_dir: get_option('apparmor_dir') / 'abstractions/libvirt-qemu.d')
endif

custom_target(output: 'vmctl.1', command: [programs[0], '--manual'], capture: true, install: true, install_dir: man1)
install_man('vmroam-agent.1')
foreach name : ['vmroam-directory.1', 'vmroam-qemu-hook.1']
  install_symlink(name, pointing_to: 'vmroam-agent.1', install_dir: man1)
endforeach

install_data('vmctl.bash', rename: 'vmctl', install_dir: datadir / 'bash-completion/completions')
install_data('vmctl.fish', install_dir: datadir / 'fish/vendor_completions.d')
# Debian's zsh looks in one folder under /usr, and in another under /usr/local.
install_data('vmctl.zsh', rename: '_vmctl',
  install_dir: datadir / 'zsh' / (get_option('prefix') == '/usr' ? 'vendor-completions' : 'site-functions'))

install_data('../README.md', install_dir: datadir / 'doc/vmroam')
install_data('../LICENSE', rename: 'copyright', install_dir: datadir / 'doc/vmroam')
install_subdir('../docs', install_dir: datadir / 'doc/vmroam')
