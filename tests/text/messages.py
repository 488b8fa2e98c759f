"""Invented customer messages on four themes, in several languages."""

import numpy as np

# For each language: openings, the sentences of each theme with a place for a filler, the fillers, and endings.
_LANGUAGES = {
    "en": (
        ["", "Hello, ", "Good morning, ", "Hi there, "],
        [
            ["my parcel didn't arrive {}", "the courier lost the parcel {}", "where's the parcel, delivery is late {}",
             "the parcel tracking shows no delivery {}"],
            ["I forgot my password {}", "the login rejects my password {}", "how do I reset the password {}",
             "the login failed {}, I need a password reset"],
            ["my top up failed {}", "the top up was declined {}", "why is my top-up pending {}",
             "I can't top up the balance {}"],
            ["the app crashes {}", "the app is slow after the update {}", "the app shows a black screen {}",
             "since the update the app freezes {}"],
        ],
        ["today", "again", "now", "once more", ""],
        [".", "!", ", thanks.", ". Kind regards"],
    ),
    "de": (
        ["", "Hallo, ", "Guten Tag, ", "Bitte helfen Sie mir: "],
        [
            ["mein Paket ist {} nicht angekommen", "der Kurier hat das Paket {} verloren",
             "die Lieferung ist {} verspätet, wo ist das Paket", "das Paket ist {} nicht in der Lieferung"],
            ["ich habe mein Passwort {} vergessen", "die Anmeldung lehnt das Passwort {} ab",
             "wie kann ich das Passwort {} zurücksetzen", "das Passwort ist {} bei der Anmeldung falsch"],
            ["die Rechnung ist {} zu hoch", "ich habe die Rechnung {} doppelt bezahlt",
             "der Betrag auf der Rechnung stimmt {} nicht", "ich möchte {} den Betrag der Rechnung zurück"],
            ["die App stürzt {} ab", "die App ist nach dem Update {} langsam", "die App startet {} nicht",
             "seit dem Update hängt die App {}"],
        ],
        ["heute", "wieder", "leider", "schon wieder", ""],
        [".", "!", ", danke.", ". Viele Grüße"],
    ),
    "ru": (
        ["", "Здравствуйте, ", "Добрый день, ", "Помогите, пожалуйста: "],
        [
            ["моя посылка {} не пришла", "где посылка, курьер {} не приехал", "посылка {} застряла на складе",
             "доставка {} задерживается, посылка в пути"],
            ["я {} забыл пароль", "пароль {} не подходит для входа", "как {} сбросить пароль",
             "я {} не могу сменить пароль для входа"],
            ["я {} хочу вернуть деньги", "деньги {} не вернулись на карту", "деньги {} списали дважды",
             "когда {} вернут деньги на карту"],
            ["приложение {} не открывается", "после обновления приложение {} вылетает", "приложение {} зависает",
             "приложение {} тормозит после обновления"],
        ],
        ["сегодня", "опять", "снова", "уже", ""],
        [".", "!", ", спасибо."],
    ),
    "zh": (
        ["", "你好，", "请问，", "麻烦一下，"],
        [
            ["我的订单{}没有发货", "订单{}什么时候发货", "仓库{}还没处理订单", "想取消{}没发货的订单"],
            ["手机的电池{}不能充电", "电池{}发热很严重", "充电的时候电池{}发热", "我的电池{}没有电"],
            ["我{}需要发票", "发票的金额{}不对", "公司{}没有收到发票", "怎么{}修改发票金额"],
            ["酒店的房间{}很吵", "房间{}没有热水", "我想{}更换酒店房间", "房间的空调{}坏了"],
        ],
        ["今天", "现在", "已经", ""],
        ["。", "！", "，谢谢。"],
    ),
    "ja": (
        ["", "すみません、", "こんにちは、"],
        [
            ["荷物が{}届きません", "荷物の配達が{}遅れています", "配達された荷物が{}違います"],
            ["パスワードを{}忘れました", "パスワードで{}ログインできません", "ログインのパスワードを{}変更したいです"],
            ["料金が{}高すぎます", "料金の請求が{}二重です", "請求された料金を{}確認したいです"],
            ["アプリが{}起動しません", "アプリの画面が{}固まります", "起動するとアプリの画面が{}消えます"],
        ],
        ["今日", "昨日", "今朝", ""],
        ["。", "！"],
    ),
    "hi": (
        ["", "नमस्ते, ", "कृपया मदद करें, "],
        [
            ["बिजली {} नहीं है", "घर की बिजली {} चली गई", "बिजली का मीटर {} खराब है"],
            ["मेरा टिकट {} रद्द हो गया", "ट्रेन का टिकट {} नहीं मिला", "मुझे {} ट्रेन का टिकट चाहिए"],
            ["खाना {} ठंडा आया", "होटल का खाना {} बासी है", "मेरा खाना {} होटल से नहीं आया"],
            ["डॉक्टर {} नहीं मिले", "डॉक्टर की दवाई {} चाहिए", "मुझे {} डॉक्टर से दवाई लेनी है"],
        ],
        ["आज", "फिर", "अभी", ""],
        ["।", "!"],
    ),
}  # fmt: skip

# A word that every message of each theme has.
THEMES = {
    "en": ["parcel", "password", "top", "app"],
    "de": ["paket", "passwort", "rechnung", "app"],
    "ru": ["посылка", "пароль", "деньги", "приложение"],
    "zh": ["订单", "电池", "发票", "房间"],
    "ja": ["荷物", "パスワード", "料金", "アプリ"],
    "hi": ["बिजली", "टिकट", "खाना", "डॉक्टर"],
}


def messages(language="en", n=240, seed=0):
    """The texts, and the theme of each."""
    openings, themes, fillers, endings = _LANGUAGES[language]
    rng = np.random.default_rng(seed)
    labels = rng.permutation(n) % len(themes)
    texts = []
    for label in labels:
        sentence = " ".join(rng.choice(themes[label]).format(rng.choice(fillers)).split())
        texts.append(f"{rng.choice(openings)}{sentence}{rng.choice(endings)}")
    return texts, labels
