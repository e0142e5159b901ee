
# make-addon.sh puts this stage after those of the project's Dockerfile.
FROM earmark AS addon
# The Supervisor gives /data and the options in it to root. Nothing but chown runs as root.
# hadolint ignore=DL3002
USER 0
ENTRYPOINT ["sh", "-c", "chown -hR earmark: /data && exec \"$@\"", "sh", \
    "setpriv", "--reuid=earmark", "--regid=earmark", "--init-groups", "--no-new-privs", \
    "tini", "--", "python", "-Pm", "earmark_container"]
CMD ["addon"]
