// Requests to the node that served the page. The token lives no longer than the tab.

const READ_TIMEOUT = 15_000;
const COMMAND_TIMEOUT = 130_000;

export const setToken = (token) => sessionStorage.setItem("token", token.trim());
export const hasToken = () => sessionStorage.getItem("token") !== null;

export async function request(path, command, timeout = command ? COMMAND_TIMEOUT : READ_TIMEOUT) {
  const options = { headers: {}, signal: AbortSignal.timeout(timeout) };
  if (hasToken()) options.headers.Authorization = `Bearer ${sessionStorage.getItem("token")}`;
  if (command) {
    options.method = "POST";
    options.headers["Content-Type"] = "application/json";
    options.body = JSON.stringify(command);
  }
  const response = await fetch(`api/${path}`, options).catch(() => {
    throw new Error("the gateway does not answer");
  });
  if (!response.ok) throw Object.assign(new Error(await response.text()), { status: response.status });
  return response;
}

export const ask = async (path, command) => (await request(path, command)).json();

export async function download(path, name) {
  const link = document.createElement("a");
  link.href = URL.createObjectURL(await (await request(path, null, COMMAND_TIMEOUT)).blob());
  link.download = name;
  link.click();
  setTimeout(() => URL.revokeObjectURL(link.href), 60_000);
}

// Runs a job again and again, one at a time, while the page is in view.
export async function every(milliseconds, job) {
  for (;;) {
    if (!document.hidden) await job();
    await new Promise((resolve) => setTimeout(resolve, milliseconds));
  }
}
