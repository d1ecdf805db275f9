function __vmctl_complete
    set -l words (commandline -opc)
    set -l begun (commandline -ct)
    set -l found ($words[1] --complete $words[2..] "$begun" 2>/dev/null)
    if set -q found[1]
        printf '%s\n' $found
    else
        __fish_complete_path "$begun"
    end
end
complete -c vmctl -f -a '(__vmctl_complete)'
