# Installs a release of Earmark, and each device's bundle, on a fleet. docs/upgrading.md says how.
#
#   ansible-playbook -i HOSTS upgrade.yml -e earmark_release=earmark.tar.gz -e earmark_bundles=DIR

- name: Check the files
  hosts: "{{ earmark_hosts | default('all') }}"
  gather_facts: false
  any_errors_fatal: true
  tasks:
    - name: Check that the release is named
      ansible.builtin.assert:
        that: earmark_release is defined
        fail_msg: Name the release's archive, with -e earmark_release=FILE.
        quiet: true
      run_once: true

    - name: Find each device's files
      ansible.builtin.set_fact:
        earmark_files:
          release: "{{ [here, earmark_release | expanduser] | path_join }}"
          bundle: >-
            {{ [here, earmark_bundles | expanduser, inventory_hostname ~ '.tar'] | path_join
               if earmark_bundles is defined else '' }}
      vars:
        here: "{{ lookup('env', 'PWD') }}"

    - name: Check that they exist
      ansible.builtin.assert:
        that: not missing
        fail_msg: "There is no {{ missing | join(' or ') }}, so no device was changed."
        quiet: true
      vars:
        missing: "{{ earmark_files.values() | select | reject('file') | list }}"

- name: Find the devices that are online
  hosts: "{{ earmark_hosts | default('all') }}"
  gather_facts: false
  tasks:
    - name: Call each device
      ansible.builtin.ping:
      ignore_unreachable: true
      register: earmark_call

    - name: Sort them
      ansible.builtin.group_by:
        key: "earmark_{{ 'offline' if earmark_call is unreachable else 'online' }}"
      changed_when: false

    - name: Name those that are passed over
      ansible.builtin.debug:
        msg: "Offline, and passed over: {{ groups.earmark_offline | join(', ') }}"
      run_once: true
      when: groups.earmark_offline is defined

- name: Install on a few devices, and then on the others in batches
  hosts: earmark_online
  gather_facts: false
  become: true
  serial:
    - "{{ earmark_first | default(3) }}"
    - "{{ earmark_batch | default(20) }}"
  max_fail_percentage: 0
  ignore_unreachable: true # a van may drive out of reach at any time
  vars:
    folder: "{{ earmark_folder | default('/var/cache/earmark-install') }}"
    choice: >-
      {{ folder ~ '/bundle.tar' if earmark_files.bundle else earmark_profile | default('vehicle') }}
  tasks:
    - name: Make a folder that only root can read
      ansible.builtin.file:
        path: "{{ folder }}"
        state: directory
        mode: "0700"
      register: made

    - name: Copy the release
      ansible.builtin.copy:
        src: "{{ earmark_files.release }}"
        dest: "{{ folder }}/release.tar.gz"
        mode: "0600"
      diff: false
      when: made is not unreachable
      register: copied

    - name: Copy the device's bundle
      ansible.builtin.copy:
        src: "{{ earmark_files.bundle }}"
        dest: "{{ folder }}/bundle.tar"
        mode: "0600"
      diff: false
      no_log: true
      when: earmark_files.bundle != '' and not [made, copied] | select('unreachable') | list
      register: bundled

    # The release is unpacked afresh, since a power cut may have damaged an earlier copy. The lock
    # waits for an installer that has outlived its connection.
    - name: Run the installer
      ansible.builtin.command:
        argv:
          - flock
          - "{{ folder }}"
          - sh
          - -ec
          - |
            rm -rf release && mkdir release
            trap 'rm -rf release' EXIT
            tar --extract --no-same-owner --file release.tar.gz --directory release
            find release -maxdepth 3 -path '*/firmware_configs/install.sh' | grep -m 1 . >release/path ||
                { echo 'Error: The release has no firmware_configs/install.sh.' >&2; exit 1; }
            sh "$(cat release/path)" "$0"
          - "{{ choice }}"
        chdir: "{{ folder }}"
        expand_argument_vars: false
      environment: "{{ earmark_environment | default({}) }}"
      when: not [made, copied, bundled] | select('unreachable') | list
      register: earmark_installer
      changed_when: "'Nothing has changed.' not in earmark_installer.stdout"
      failed_when: false

    - name: Stop if a device went back, or could not install it
      ansible.builtin.fail:
        msg: >-
          {{ inventory_hostname }} {{ 'went back' if earmark_installer.rc == 3 else 'failed' }},
          so no more devices are changed. {{ earmark_installer.stderr | default(earmark_installer.msg) }}
      when: earmark_installer.rc | default(0) != 0

    - name: Name those that were lost on the way
      ansible.builtin.debug:
        msg: "{{ inventory_hostname }} went offline. The next run will show what it has."
      when: earmark_installer.rc is not defined and not ansible_check_mode

    - name: Stop unless some device has shown that the release works
      ansible.builtin.fail:
        msg: All of the first devices went offline, so no more devices are changed.
      when: >-
        earmark_installer.rc is not defined and not ansible_check_mode and not
        groups.earmark_online | map('extract', hostvars)
        | selectattr('earmark_installer.rc', 'defined') | list

- name: Sum up
  hosts: "{{ earmark_hosts | default('all') }}"
  gather_facts: false
  tasks:
    - name: Name the devices that are still to do
      ansible.builtin.debug:
        msg: "{{ 'Run this again for: ' ~ left | join(', ') if left else 'Every device has this release.' }}"
      vars:
        left: >-
          {{ ansible_play_hosts_all | map('extract', hostvars)
             | rejectattr('earmark_installer.rc', 'defined') | map(attribute='inventory_hostname') | list }}
      run_once: true
      when: not ansible_check_mode
