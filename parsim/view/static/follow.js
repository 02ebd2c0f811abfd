// Lets an open page follow a job. A page that was opened from a file may not read files, but it may
// load itself in a hidden frame. That copy hands over its data if they are newer, and loads no more.
"use strict";

const Follow = {
  pauseMilliseconds: 1500,
  stamp: document.documentElement.dataset.stamp,
  // In the hidden copy, this is the stamp of the data that the open page has.
  known: window.parent === window ? null : new URLSearchParams(location.search).get("known"),

  reply(data) {
    // A file has no origin to name. On a server, no other site gets the data.
    const receiver = location.protocol === "file:" ? "*" : location.origin;
    window.parent.postMessage({ stamp: this.stamp, data }, receiver);
    window.stop();
  },

  answer() {
    if (this.known) this.reply(document.getElementById("data").textContent);
  },

  // Resolves to the page's newer data, or to null if there are none.
  look() {
    const patienceMilliseconds = 20000;
    const frame = Object.assign(document.createElement("iframe"), { hidden: true });
    frame.src = `${location.href.split(/[?#]/)[0]}?known=${this.stamp}&at=${Date.now()}`;
    return new Promise((resolve) => {
      const finish = (text) => {
        clearTimeout(timer);
        window.removeEventListener("message", listen);
        frame.remove();
        resolve(text && JSON.parse(text));
      };
      const listen = ({ source, data }) => {
        if (source !== frame.contentWindow) return;
        this.stamp = data.stamp;
        finish(data.data);
      };
      const timer = setTimeout(() => finish(null), patienceMilliseconds);
      window.addEventListener("message", listen);
      document.body.append(frame);
    });
  },

  // Calls `show` with each newer version, until one comes that is no longer live.
  async start(show) {
    for (let isLive = true; isLive; ) {
      await new Promise((resolve) => setTimeout(resolve, this.pauseMilliseconds));
      const page = document.hidden ? null : await this.look();
      if (page) {
        await show(page);
        isLive = page.is_live;
      }
    }
  },
};

if (Follow.known === Follow.stamp) Follow.reply(null);
