    #% note: These are the items of `before_script` in pipeline.yml. `init --upgrade` needs them too.
    #% note: keyctl is installed beside the checkout, where no merge request can have put files.
    - |
      (rm -rf "$CI_PROJECT_DIR.keyctl" && git init --quiet "$CI_PROJECT_DIR.keyctl"/source && cd "$CI_PROJECT_DIR.keyctl"/source &&
        git config credential.helper '!f() { echo username=gitlab-ci-token; echo password=$%{token_variable}; }; f' &&
        git fetch --depth 1 %{source_url} %{source_ref} && git checkout -q FETCH_HEAD)
    - bash "$CI_PROJECT_DIR.keyctl"/source/locks/install.sh python "$CI_PROJECT_DIR.keyctl"/env cli
    - export PATH="$CI_PROJECT_DIR.keyctl"/env/cli:"$PATH"
