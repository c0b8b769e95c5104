" :Fork goes to a fork of the current file. :Commit and :Discard end the fork, and go back to the file.

let s:name = 'vim-' . getpid()

" Returns what it printed, and throws that if it failed.
function! s:Forkfs(command, base) abort
  let l:said = system(join(['forkfs --quiet', a:command, '--', shellescape(a:base), s:name]))
  if v:shell_error
    throw 'forkfs: ' . l:said
  endif
  return substitute(l:said, '\n$', '', '')
endfunction

function! s:OpenFork(command, base) abort
  execute 'edit' fnameescape(s:Forkfs(a:command, a:base))
  let b:forkfs_base = a:base
endfunction

function! s:Fork() abort
  update
  call s:OpenFork('fork', expand('%:p'))
endfunction

function! s:End(command) abort
  let [l:base, l:line] = [b:forkfs_base, line('.')]
  update
  bwipeout
  try
    call s:Forkfs(a:command, l:base)
  catch /^forkfs: /
    call s:OpenFork('path', l:base)
    echohl ErrorMsg | echo v:exception | echohl None
    return
  endtry
  execute 'edit' fnameescape(l:base)
  " Vim may still have the former content in a buffer.
  execute 'edit! +' . l:line
endfunction

command! Fork call s:Fork()
command! Commit call s:End('commit')
command! Discard call s:End('discard')
