"""A QuickFIX initiator in a process of its own, so that nothing it does can take pytest with it.

It sends each line of its input as a message. It prints each application message that it accepts,
each session message that it sends or accepts, and each logon. A bar stands for the separator,
and a tilde for a bar.
"""

import os
import sys

import quickfix

# The tag that begins an entry of each group, and the tag of that group's count.
GROUPS = {"600": 555, "448": 453, "269": 267}
MEMBERS = ("623", "624", "447", "452")
HEADER = ("35", "50", "115")
TIMED = ("D", "F", "G", "q", "AB", "AC")


def log(what, message=""):
    os.write(1, f"{what} {message}\n".replace("|", "~").replace("\x01", "|").encode())


class Application(quickfix.Application):
    """The QuickFIX callbacks, which supply the password and print messages."""

    def __init__(self, password):
        super().__init__()
        self.password = password

    def onCreate(self, session):
        self.session = session

    def onLogon(self, session):
        log("logon")

    def onLogout(self, session):
        log("logout")

    def toAdmin(self, message, session):
        log("sent", message.toString())
        if message.getHeader().getField(35) == "A":
            message.setField(554, self.password)

    def fromAdmin(self, message, session):
        log("admin", message.toString())

    def toApp(self, message, session):
        pass

    def fromApp(self, message, session):
        log("report", message.toString())


def compose(line):
    message, entries = quickfix.Message(), []
    fields = [field.replace("~", "|").split("=", 1) for field in line.strip().split("|")]
    kind = fields[0][1]
    groups = GROUPS | {"55": 146} if kind == "V" else GROUPS
    for tag, value in fields:
        part = message.getHeader() if tag in HEADER else message
        if tag in groups:
            entries.append(quickfix.Group(groups[tag], int(tag)))
        (entries[-1] if tag in groups or tag in MEMBERS else part).setField(int(tag), value)
    for entry in entries:
        message.addGroup(entry)
    if kind in TIMED:
        message.setField(quickfix.TransactTime())
    return message


def main():
    settings, application = quickfix.SessionSettings(sys.argv[1]), Application(input())
    store = quickfix.FileStoreFactory(settings)
    initiator = quickfix.SocketInitiator(application, store, settings)
    initiator.start()
    for line in sys.stdin:
        quickfix.Session.sendToTarget(compose(line), application.session)
    initiator.stop()
    os._exit(0)


if __name__ == "__main__":
    main()
