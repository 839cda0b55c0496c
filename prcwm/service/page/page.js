// A file's name and whatever it declares are a stranger's words: they enter the page as text only.

const MIB = 2 ** 20;
const UNREACHABLE = "The detector could not be reached. Check your connection, and try again.";
const BECAUSE = {
  watermark: "The answer comes from the invisible watermark in its pixels.",
  credentials: "The answer comes from signed metadata, and not from the picture itself.",
  label: "The answer comes from a label, which anyone can add to any file.",
  none: "That does not show that it is real, or that a person made it.",
};
const MATCHES = {
  same: "Not altered, apart from any cropping, resizing, compression or change of colour. Very small edits, and captions or frames around it, are not checked.",
  altered: "Altered: a part of it was changed or covered.",
  different: "It shows something else. The watermark was probably copied into it.",
  unknown: "It could not be compared with this copy.",
};

const byId = (id) => document.getElementById(id);
let latest = null; // the file whose answer is awaited
let blobUrls = [];

function element(tag, ...children) {
  const node = document.createElement(tag);
  node.append(...children); // which takes a string as text
  return node;
}

function quoted(text) {
  return element("q", element("bdi", text));
}

function blobUrl(blob) {
  blobUrls.push(URL.createObjectURL(blob));
  return blobUrls.at(-1);
}

function inWords(time) {
  return new Date(time).toLocaleString("en-GB", { dateStyle: "long", timeStyle: "short", timeZone: "UTC" }) + " UTC";
}

/** The text of the answer. Throws an error whose message is for the visitor. */
async function post(route, file) {
  let response, text;
  try {
    response = await fetch(route, { method: "POST", body: file });
    text = await response.text();
  } catch {
    throw new Error(UNREACHABLE);
  }
  if (response.ok) return text;
  const isOurs = response.headers.get("Content-Type") === "application/json"; // and not a proxy's
  throw new Error(isOurs ? JSON.parse(text).detail : `The detector answered ${response.status}. Try again later.`);
}

function credentialWords({ c2pa, c2pa_signer }, original) {
  const signer = quoted(c2pa_signer ?? "");
  switch (c2pa) {
    case "trusted":
      return ["Intact, and signed by ", signer, ", which is on our trust list."];
    case "valid":
      return ["Intact, and signed in the name of ", signer, ". Nothing here vouches for that name."];
    case "invalid":
      return ["Not valid: the file was changed after it was signed, or the signature fails."];
    case "remote":
      return ["The file says that they are kept elsewhere. We do not fetch them."];
    default:
      return [original?.manifest_ids.length ? "None in this file. The watermark led us to the original’s." : "None in this file."];
  }
}

function labelWords({ iptc_source_type, aigc_label }) {
  const words = [];
  if (iptc_source_type) words.push("IPTC’s label gives its source as ", quoted(iptc_source_type), ". ");
  if (aigc_label) words.push("It has China’s label for AI-generated content.");
  return words.length ? words : ["None in this file."];
}

function rowsOf(result) {
  const { original, declared } = result;
  const rows = [["Watermark", result.watermarked ? "Found." : "Not found."]];
  if (original?.made_at) rows.push(["Original made", inWords(original.made_at)]);
  if (original) rows.push(["Since then", MATCHES[original.match]]);
  rows.push(["Content Credentials", ...credentialWords(declared, original)]);
  rows.push(["Labels", ...labelWords(declared)]);

  const revealed = {
    "Original’s id": original?.id,
    Prompt: original?.prompt,
    Message: result.message_text || result.message,
    "log₁₀ of the p-value": result.log10_p?.toFixed(1),
  };
  for (const [name, text] of Object.entries(revealed)) {
    if (text) rows.push([name, element("bdi", text)]);
  }
  return rows;
}

function download(words, href, name) {
  return Object.assign(element("a", words), { href, download: name, className: "button quiet" });
}

function show(answer, because, tone = "", rows = [], downloads = []) {
  byId("result").className = `card ${tone}`;
  byId("result").hidden = false;
  byId("answer").textContent = answer;
  byId("because").textContent = because;
  byId("layers").replaceChildren(...rows.flatMap(([name, ...words]) => [element("dt", name), element("dd", ...words)]));
  byId("downloads").replaceChildren(...downloads);
  // Focus brings it into view, and makes a screen reader say it. It must leave first to come again.
  byId("answer").blur();
  byId("answer").focus();
}

function showResult(text) {
  const result = JSON.parse(text);
  const saved = blobUrl(new Blob([text], { type: "application/json" }));
  const downloads = [download("Download the signed result", saved, "result.json")];
  const manifestId = result.original?.manifest_ids[0];
  if (manifestId) {
    downloads.push(download("Download the original’s credentials", `manifests/${encodeURIComponent(manifestId)}`, "manifest.c2pa"));
  }
  const isChanged = ["altered", "different"].includes(result.original?.match);
  const tone = isChanged ? "doubt" : result.watermarked ? "found" : "";
  show(result.answer, BECAUSE[result.layer ?? "none"], tone, rowsOf(result), downloads);
}

async function check(file) {
  if (!file) return;
  latest = file;
  blobUrls.forEach((url) => URL.revokeObjectURL(url));
  blobUrls = [];
  byId("name").textContent = file.name;
  byId("preview").hidden = true; // until it has loaded, since a browser cannot show every format
  show("Checking…", "");
  try {
    const { maxMib } = byId("picture").dataset;
    if (file.size > maxMib * MIB) throw new Error(`The limit is ${maxMib} MiB. Send a smaller file.`);
    const text = await post("detect", file);
    if (file !== latest) return;
    byId("preview").src = blobUrl(file);
    showResult(text);
  } catch (error) {
    if (file === latest) show("This file was not checked.", error.message, "doubt");
  }
}

async function verify(file) {
  const status = byId("verification");
  status.textContent = "Verifying…";
  try {
    const { valid, result } = JSON.parse(await post("verify", file));
    if (!valid) throw new Error("This is not a result that we signed, or it was changed since.");
    const { checked_at, sha256, answer } = result;
    status.replaceChildren(`We signed this on ${inWords(checked_at)}, for the file with the SHA-256 ${sha256}: `, quoted(answer));
  } catch (error) {
    status.textContent = error.message;
  }
}

function onChoice(input, use) {
  input.addEventListener("change", () => {
    const [file] = input.files;
    input.value = ""; // so that the same file can be chosen again
    if (file) use(file);
  });
}

onChoice(byId("picture"), check);
onChoice(byId("saved"), verify);
byId("preview").addEventListener("load", () => (byId("preview").hidden = false));
document.addEventListener("paste", (event) => check(event.clipboardData.files[0]));
document.addEventListener("dragover", (event) => {
  event.preventDefault();
  byId("drop").classList.add("over");
});
document.addEventListener("dragleave", () => byId("drop").classList.remove("over"));
document.addEventListener("drop", (event) => {
  event.preventDefault();
  byId("drop").classList.remove("over");
  check(event.dataTransfer.files[0]);
});
